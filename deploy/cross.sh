#!/bin/sh
# Builds and runs for the drone's processor on a Debian or Ubuntu laptop. 'make bundle' uses it.
#
#     deploy/cross.sh 12|13 wheel SOURCE FOLDER    cross-compiles a checkout, or NAME==VERSION
#     deploy/cross.sh 12|13 python ARGUMENTS       runs that Debian's arm64 Python under qemu
#     deploy/cross.sh 12|13 version                prints that Python's version
set -eu
work=$(cd "$(dirname "$0")/.." && pwd)/build/aarch64
release=$1
case $release in
12) suite=bookworm version=3.11 ;;
13) suite=trixie version=3.13 ;;
*) echo "cross.sh: the release is 12 or 13, not $release." >&2; exit 2 ;;
esac

# Unpacks Debian's arm64 packages into a folder. The laptop's own packages are not touched.
unpack() {
    [ ! -d "$work/$1" ] || return 0
    rm -rf "${work:?}/$1.new"
    mkdir -p "$work"
    mmdebstrap --quiet --mode=chrootless --variant=extract --arch=arm64 \
        --include="python3,libpython3-dev,$2" "$1" "$work/$1.new" >&2
    rm -rf "${work:?}/$1.new/dev"
    [ -e "$work/$1.new/lib" ] || ln -s usr/lib "$work/$1.new/lib"
    # An absolute link would lead to the laptop's files.
    find "$work/$1.new" -lname '/*' | while read -r link; do
        ln -sfnr "$work/$1.new$(readlink "$link")" "$link"
    done
    mv "$work/$1.new" "$work/$1"
}

prepare() {
    unpack bookworm libstdc++-12-dev,libsystemd-dev
    unpack "$suite" libstdc++6,libsystemd0
}

wheel() {
    source=$1
    rm -rf "$work/source" "$work/wheel"
    if [ -d "$source" ]; then # pip builds in place
        mkdir "$work/source"
        tar -C "$source" --exclude=__pycache__ --exclude='*.so' -cf - \
            riod configs setup.py pyproject.toml MANIFEST.in README.md | tar -C "$work/source" -xf -
        source=$work/source
    fi
    # The C and C++ libraries are Debian 12's: what the laptop's newer ones add is not on the drone.
    old=$work/bookworm
    triple=aarch64-linux-gnu
    headers="-I'$work/$suite/usr/include/python$version' -nostdinc++"
    for folder in c++/12 "$triple/c++/12" "$triple" .; do
        headers="$headers -isystem '$old/usr/include/$folder'"
    done
    libraries="--sysroot='$old' -L'$old/usr/lib/gcc/$triple/12' -L'$old/usr/lib/$triple'"
    flags="-O2 -DNDEBUG -fwrapv -fstack-protector-strong" # those of Debian's own Python
    tag=cp$(echo "$version" | tr -d .)
    CC=$triple-gcc CXX=$triple-g++ LDSHARED="$triple-gcc -shared" LDCXXSHARED="$triple-g++ -shared" \
        CFLAGS=$flags CXXFLAGS=$flags LDFLAGS=$libraries \
        CPPFLAGS="$headers -idirafter '$work/$suite/usr/include' ${CPPFLAGS:-}" \
        PKG_CONFIG_LIBDIR=$old/usr/lib/$triple/pkgconfig \
        SETUPTOOLS_EXT_SUFFIX=.cpython-${tag#cp}-$triple.so \
        python -m pip wheel --no-deps --no-build-isolation --no-cache-dir --no-binary :all: \
        --wheel-dir "$work/wheel" "$source"
    python -m wheel tags --remove --python-tag "$tag" --abi-tag "$tag" \
        --platform-tag linux_aarch64 "$work"/wheel/*.whl
    mkdir -p "$2"
    mv "$work"/wheel/*.whl "$2"
}

case $2 in
version) echo "$version" ;;
wheel) prepare; wheel "$3" "$4" ;;
python)
    prepare
    shift 2
    # A Raspberry Pi 4's processor, unless QEMU_CPU names another.
    exec qemu-aarch64 -cpu "${QEMU_CPU:-cortex-a72}" -L "$work/$suite" "$work/$suite/usr/bin/python3" -P -s "$@"
    ;;
*) echo "cross.sh: unknown command $2." >&2; exit 2 ;;
esac
