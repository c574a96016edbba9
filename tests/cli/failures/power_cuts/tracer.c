/* Runs a command, and stops it before each system call that syncs, renames, links or deletes.
 *
 *   tracer COMMAND...
 *
 * At each stop it prints a line to stdout and waits for one on stdin. The line is "sync PATH" or "syncfs PATH", where
 * PATH leads to the open file, or "change". The command's own output is dropped, and its exit code is passed on.
 * It uses ptrace, since some of these calls do not go through libc. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static void report(pid_t thread) {
    struct __ptrace_syscall_info call;
    if (ptrace(PTRACE_GET_SYSCALL_INFO, thread, sizeof call, &call) < 0 || call.op != PTRACE_SYSCALL_INFO_ENTRY) return;
    switch (call.entry.nr) {
    case SYS_fsync:
    case SYS_fdatasync:
        printf("sync /proc/%d/fd/%d\n", thread, (int)call.entry.args[0]);
        break;
    case SYS_syncfs:
        printf("syncfs /proc/%d/fd/%d\n", thread, (int)call.entry.args[0]);
        break;
#ifdef SYS_rename
    case SYS_rename:
    case SYS_unlink:
#endif
    case SYS_renameat:
    case SYS_renameat2:
    case SYS_linkat:
    case SYS_unlinkat:
        puts("change");
        break;
    default:
        return;
    }
    fflush(stdout);
    getchar();
}

int main(int count, char **words) {
    if (count < 2) return 99;
    pid_t command = fork();
    if (command == 0) {
        int nothing = open("/dev/null", O_RDWR);
        dup2(nothing, 0);
        dup2(nothing, 1);
        ptrace(PTRACE_TRACEME, 0, 0, 0);
        execv(words[1], words + 1);
        _exit(99);
    }
    int status;
    if (waitpid(command, &status, 0) < 0 || !WIFSTOPPED(status)) return 99;
    ptrace(PTRACE_SETOPTIONS, command, 0, PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL);
    ptrace(PTRACE_SYSCALL, command, 0, 0);
    for (pid_t thread; (thread = waitpid(-1, &status, __WALL)) > 0;) {
        if (!WIFSTOPPED(status)) {
            if (thread == command) return WIFEXITED(status) ? WEXITSTATUS(status) : 99;
            continue;
        }
        int stop = WSTOPSIG(status);
        if (stop == (SIGTRAP | 0x80)) report(thread);
        /* A new thread begins with a SIGSTOP, and the tracing itself raises SIGTRAP. */
        long passed_on = (stop & 0x7F) == SIGTRAP || stop == SIGSTOP ? 0 : stop;
        ptrace(PTRACE_SYSCALL, thread, 0, passed_on);
    }
    return 99;
}
