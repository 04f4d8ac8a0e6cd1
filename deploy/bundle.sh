#!/bin/sh
# Writes the file that 'install.sh --from' installs without a network. 'make bundle' runs this.
set -eu
cd "$(dirname "$0")/.."
name=riod-bundle
bundle=build/$name
log=build/bundle.log
rm -rf "$bundle" "$log"
mkdir -p "$bundle/wheels" dist

step() {
    "$@" >>"$log" 2>&1 || { tail -n 40 "$log" >&2; echo "The whole output is in $log." >&2; exit 1; }
}

platforms="--platform manylinux2014_aarch64 $(seq -f '--platform manylinux_2_%g_aarch64' 17 36)"
for release in 12 13; do
    version=$(deploy/cross.sh "$release" version)
    # pip would judge the dependencies' conditions by the laptop's Python, uv by the drone's.
    drone="--python-version $version --python-platform aarch64-manylinux_2_36"

    echo "Debian $release: fetching the libraries"
    # shellcheck disable=SC2086
    step uv pip compile pyproject.toml --extra all --constraints constraints.txt $drone \
        --output-file "$bundle/wanted.txt"
    # shellcheck disable=SC2086
    step python -m pip download --no-deps --only-binary :all: --python-version "$version" $platforms \
        --constraint constraints.txt --requirement "$bundle/wanted.txt" pip --dest "$bundle/wheels"
    rm "$bundle/wanted.txt"

    echo "Debian $release: compiling for aarch64, which takes a minute or two"
    step deploy/cross.sh "$release" wheel "$(grep ^systemd-python== constraints.txt)" "$bundle/wheels"
    step deploy/cross.sh "$release" wheel . "$bundle/wheels"

    echo "Debian $release: trying it under qemu"
    site=build/aarch64/site-$release
    rm -rf "$site"
    # shellcheck disable=SC2086
    step uv pip install --no-index --no-cache --find-links "$bundle/wheels" $drone \
        --target "$site" 'riod[systemd]'
    step env PYTHONPATH="$site" deploy/cross.sh "$release" python \
        -c 'import systemd.daemon, riod.cli.run, riod.estimator'
done

cp -r deploy constraints.txt pyproject.toml "$bundle"
rm "$bundle/deploy/bundle.sh" "$bundle/deploy/cross.sh"
sums=$(cd "$bundle" && find . -type f -exec sha256sum {} + | sort -k 2)
echo "$sums" >"$bundle/SHA256SUMS"
tar -C build --owner=0 --group=0 -cf "build/$name.tar" "$name"
mv "build/$name.tar" dist/
rm -r "$bundle"
echo "dist/$name.tar is ready ($(du -h "dist/$name.tar" | cut -f 1)). Copy it to the drone, and there:"
echo "  tar xf $name.tar && sudo $name/deploy/install.sh --from $name"
