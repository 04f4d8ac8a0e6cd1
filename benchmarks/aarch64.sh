#!/bin/sh
# Installs the bundle on an arm64 Debian under qemu that has no network, compiler or pip. Then
# replays a recording there and natively, and exits with 1 if the two are over 1 mm apart.
#
#     sudo benchmarks/aarch64.sh 12|13 RECORDING CONFIG
#
# Run 'make install bundle' first. It needs qemu-user-static, and Linux 6.7 or later, where a
# namespace can have its own rule for foreign programs. Nothing outside build/ is changed.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
case $#:${1:-} in
3:12) suite=bookworm ;;
3:13) suite=trixie ;;
*) echo "Usage: sudo $0 12|13 RECORDING CONFIG" >&2; exit 2 ;;
esac
work=$checkout/build/aarch64/drone-$1
root=$work/root
rm -rf "$work"
mkdir -p "$work"

# Only unpacked, since configuring packages under qemu takes many minutes.
mmdebstrap --quiet --mode=chrootless --variant=extract --arch=arm64 \
    --include='?essential' --include=apt,passwd,python3,systemd "$suite" "$root"
[ -e "$root/lib" ] || ln -s usr/bin usr/sbin usr/lib "$root"
mkdir -p "$root/flight" "$root/proc"
cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"
cp "$checkout/dist/riod-bundle.tar" "$root"
tar -C "$root" -xf "$root/riod-bundle.tar" riod-bundle/deploy
cp -r "$2" "$3" "$root/flight"

echo "aarch64:"
# shellcheck disable=SC2016
unshare --map-root-user --mount --net --pid --fork sh -euc '
    mount -t proc proc "$0/proc"
    mount -t binfmt_misc none "$0/proc/sys/fs/binfmt_misc"
    cat /usr/lib/binfmt.d/qemu-aarch64.conf >"$0/proc/sys/fs/binfmt_misc/register"
    drone() { env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin QEMU_CPU=cortex-a72 chroot "$0" "$@"; }
    drone /riod-bundle/deploy/install.sh --from /riod-bundle.tar --extras bags
    drone riod replay "/flight/$1" -c "/flight/$2" --out /flight/out
' "$root" "$(basename "$2")" "$(basename "$3")"
echo "x86-64:"
"$checkout/.venv/bin/riod" replay "$2" -c "$3" --out "$work/native"

"$checkout/.venv/bin/python" - "$work/native/trajectory.tum" "$root/flight/out/trajectory.tum" <<'PYTHON'
import sys

import numpy as np

native, emulated = map(np.loadtxt, sys.argv[1:])
if not np.array_equal(native[:, 0], emulated[:, 0]):
    sys.exit("The poses are at different times.")
largest_m = np.linalg.norm(native[:, 1:4] - emulated[:, 1:4], axis=1).max()
print(f"{len(native)} poses, at most {largest_m:.3g} m apart")
sys.exit(int(largest_m > 1e-3))
PYTHON
