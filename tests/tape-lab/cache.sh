# shellcheck shell=bash
# The cache: QEMU, a kernel and the tape tools. Sourced by tape-lab, which provides say and die.
# Packages are unpacked here, never installed: the host gets no new service or
# kernel, and its own QEMU packages cannot conflict.

readonly CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/tape-lab/v1 # bump when build_cache changes
readonly PACKAGES=(qemu-system-x86 mt-st mtx sg3-utils python3 xz-utils)
readonly MODULES=(virtio_pci virtio_scsi 9pnet_virtio 9p overlay st sg)

staging='' # a cache still being built; the caller removes it at exit

# use_tools ROOT: prefer the programs unpacked in ROOT. For subshells only.
use_tools() {
    local lib=$1/usr/lib/x86_64-linux-gnu
    export PATH=$1/usr/bin:/usr/bin:/bin QEMU_MODULE_DIR=$lib/qemu
    export LD_LIBRARY_PATH=$lib:$1/lib/x86_64-linux-gnu
}

# Fetch with private package lists, so apt needs neither root nor its locks.
download_packages() {
    local kernel
    mkdir -p apt/{lists,archives}/partial root kernel busybox
    cat >apt/conf <<EOF
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Dir::State::Lists "$PWD/apt/lists";
Dir::Cache "$PWD/apt";
Debug::NoLocking "true";
APT::Sandbox::User "$(id -un)";
Acquire::Retries "3";
EOF
    apt-get -c apt/conf -q update || true # an unrelated source may be down
    apt-get -c apt/conf -qy --download-only --no-install-recommends install "${PACKAGES[@]}"
    kernel=$(apt-cache -c apt/conf depends linux-image-amd64 | grep -om1 'linux-image-[0-9].*')
    apt-get -c apt/conf -q download "$kernel" busybox-static
    find apt/archives -name '*.deb' -exec dpkg-deb -x {} root \;
    dpkg-deb -x linux-image-*.deb kernel
    dpkg-deb -x busybox-static_*.deb busybox
}

# Copy a module and what it depends on into the initramfs, noting the load order.
add_module() {
    local file dependency
    [[ ! -e initramfs/modules/$1.ko ]] || return 0
    file=$(find kernel -name "${1//[-_]/[-_]}.ko")
    for dependency in $(tr '\0' '\n' <"$file" | sed -n 's/^depends=//p' | tr ',-' ' _'); do
        add_module "$dependency"
    done
    cp "$file" "initramfs/modules/$1.ko"
    echo "$1" >>initramfs/modules/order
}

# Decompressing the kernel once, here, saves seconds at every emulated boot.
unpack_kernel() (
    local sectors offset
    use_tools "$PWD/root"
    sectors=$(od -An -tu1 -j $((0x1f1)) -N1 "$1")
    offset=$(od -An -tu4 -j $((0x248)) -N4 "$1")
    xz -dc --single-stream < <(tail -c +$(((sectors + 1) * 512 + offset + 1)) "$1") >vmlinux
)

# Put mt, mtx and sg_* in one folder for the guest's PATH.
wrap_guest_tools() {
    local tool
    mkdir bin
    for tool in root/bin/mt-st root/usr/sbin/{mtx,tapeinfo,loaderinfo} root/usr/bin/sg_*; do
        [[ -e $tool ]] || continue # the host has it already
        printf '#!/bin/sh\nLD_LIBRARY_PATH=%s exec %s "$@"\n' \
            "'$CACHE/root/usr/lib/x86_64-linux-gnu'" "'$CACHE/$tool'" >"bin/${tool##*/}"
        chmod +x "bin/${tool##*/}"
    done
    if [[ -e bin/mt-st ]]; then ln -s mt-st bin/mt; else ln -s /bin/mt-st bin/mt; fi
}

build_cache() {
    local module
    download_packages
    unpack_kernel kernel/boot/vmlinuz-*
    mkdir -p initramfs/{bin,modules}
    cp busybox/bin/busybox initramfs/bin/
    for module in "${MODULES[@]}"; do add_module "$module"; done
    wrap_guest_tools
    rm -rf apt kernel busybox ./*.deb root/usr/share/{doc,man,locale}
}

cache_works() (
    use_tools "$CACHE/root"
    [[ -s $CACHE/vmlinux ]] && qemu-system-x86_64 --version && python3 -I -c ''
) &>/dev/null

ensure_cache() {
    local lock status
    cache_works && return
    mkdir -p "${CACHE%/*}" || die "cannot create the cache; set XDG_CACHE_HOME"
    exec {lock}>"$CACHE.lock" || die "cannot write to the cache; set XDG_CACHE_HOME"
    flock "$lock"
    if ! cache_works; then
        say "first use: unpacking Debian packages into $CACHE"
        staging=$(mktemp -d "$CACHE.XXXXXX")
        set +e # testing the subshell with || would switch off its own -e
        (set -e; cd "$staging"; build_cache) &>"$CACHE.log"
        status=$?
        set -e
        ((status == 0)) || { tail -n 20 "$CACHE.log" >&2; die "setup failed; see $CACHE.log"; }
        rm -rf "$CACHE"
        mv "$staging" "$CACHE"
        cache_works || die "the programs in $CACHE do not run on this machine"
    fi
    exec {lock}>&-
}
