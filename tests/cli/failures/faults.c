/* Preloaded into lastset to make its Nth call of one kind go wrong. It then creates $FAULT_MARK.
 *   FAULT_CRASH=N  killed before the Nth sync, rename, deletion or truncation
 *   FAULT_FULL=N   the disk is full from the Nth write on
 *   FAULT_SPOIL=N  the Nth write to a new medium has a wrong byte
 *   FAULT_STOP=END it stops itself before it syncs a file whose path ends like that
 *   FAULT_STOP_OPENING=END  or when it has opened such a file
 *   FAULT_CLOCK=S  the time of day is S seconds ahead */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static bool strikes(const char *variable) {
    static atomic_long calls;
    const char *from = getenv(variable);
    if (!from || ++calls < atol(from)) return false;
    close(open(getenv("FAULT_MARK"), O_CREAT | O_WRONLY, 0600));
    return true;
}

static void step(void) {
    if (strikes("FAULT_CRASH")) kill(getpid(), SIGKILL);
}

static bool is_full(int file) {
    struct stat status;
    if (file <= 2 || fstat(file, &status) || !S_ISREG(status.st_mode) || !strikes("FAULT_FULL")) return false;
    errno = ENOSPC;
    return true;
}

static bool has_ending(int file, const char *ending) {
    char link[32], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, sizeof path - 1);
    return ending && length >= (ssize_t)strlen(ending) && !strcmp(path + length - strlen(ending), ending);
}

static bool is_new_medium(int file) { return has_ending(file, ".bkf.partial"); }

int fsync(int file) {
    if (has_ending(file, getenv("FAULT_STOP"))) raise(SIGSTOP);
    return step(), REAL(fsync)(file);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int file = REAL(open64)(path, flags, va_arg(rest, mode_t));
    va_end(rest);
    if (file >= 0 && getenv("FAULT_STOP_OPENING") && has_ending(file, getenv("FAULT_STOP_OPENING"))) raise(SIGSTOP);
    return file;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = REAL(clock_gettime)(clock, time);
    const char *offset = getenv("FAULT_CLOCK");
    if (offset && clock == CLOCK_REALTIME) time->tv_sec += atol(offset);
    return result;
}

int fdatasync(int file) { return step(), REAL(fdatasync)(file); }
int ftruncate64(int file, off64_t size) { return step(), REAL(ftruncate64)(file, size); }
int rename(const char *from, const char *to) { return step(), REAL(rename)(from, to); }
int unlink(const char *path) { return step(), REAL(unlink)(path); }
int unlinkat(int folder, const char *path, int flags) { return step(), REAL(unlinkat)(folder, path, flags); }

ssize_t write(int file, const void *bytes, size_t count) { return is_full(file) ? -1 : REAL(write)(file, bytes, count); }

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    if (is_full(file)) return -1;
    ssize_t written = REAL(pwrite64)(file, bytes, count, offset);
    if (getenv("FAULT_SPOIL") && count > 16384 && is_new_medium(file) && strikes("FAULT_SPOIL")) {
        char wrong = ~((const char *)bytes)[count / 2];
        REAL(pwrite64)(file, &wrong, 1, offset + count / 2);
    }
    return written;
}
