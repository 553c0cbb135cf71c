#!/usr/bin/env bash
# Builds both images and uses them, with buildah in a chroot: no engine or image registry is needed.
# BASE names a base image; without it one is bootstrapped from Debian 13. Run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "container-check: $*" >&2; exit 1; }
step() { echo "== $*"; }

[[ $EUID == 0 ]] || fail "a chroot needs root: sudo make container-check"
for tool in buildah debootstrap curl; do
    if ! command -v $tool >/dev/null; then
        command -v apt-get >/dev/null || fail "install $tool first."
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $tool
    fi
done

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
work=$(mktemp -d)
chmod 755 "$work"
results=$work/results
server=
# A store of its own leaves the machine's images alone.
buildah=(buildah --root "$work/store" --runroot "$work/run")

clean_up() {
    if [[ -n $server ]]; then
        kill -- "-$server" 2>/dev/null || true
        wait "$server" 2>/dev/null || true
    fi
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

if [[ -z ${BASE:-} ]]; then
    step "bootstrapping Debian 13"
    debootstrap --variant=minbase trixie "$work/root" >"$work/log" 2>&1 || fail "$(tail "$work/log")"
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$work/root" /
    "${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" localhost/base
    BASE=localhost/base
fi

# Builds a target. Sets `run`, which starts a command in it, and `entry`, its entry point.
build() {
    step "building the $1 image on $BASE"
    local certificates=()
    [[ -z ${PIP_CERT:-} ]] || certificates=(--volume "$PIP_CERT:/run/ca.crt:ro" --build-arg PIP_CERT=/run/ca.crt)
    "${buildah[@]}" build --file containers/Dockerfile --target "$1" --build-arg "BASE=$BASE" \
        "${certificates[@]}" --tag "localhost/fem-eig-$1" . >"$work/log" 2>&1 || fail "$(tail -30 "$work/log")"
    container=$("${buildah[@]}" from "localhost/fem-eig-$1")
    run=("${buildah[@]}" run --volume "$results:/results" "$container" --)
    # `buildah run` ignores the entry point.
    read -ra entry <<<"$("${buildah[@]}" inspect --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' "$container")"
}

install -d -m 777 "$results"
build cli
[[ ${entry[*]} == fem-eig ]] || fail "the entry point is ${entry[*]}."

step "solving on a polygon, into the mounted folder"
"${run[@]}" "${entry[@]}" solve lshape --count 3 --tol 1e-7 --plot modes.png --output values.csv
grep -q '9\.63972' "$results/values.csv" || fail "the lowest eigenvalue of the L is wrong."
[[ $(stat -c %u "$results/modes.png") == 1000 ]] || fail "the picture was not written by user 1000."

step "two ranks"
[[ $("${run[@]}" mpirun -n 2 python -c 'from mpi4py import MPI; print(MPI.COMM_WORLD.size, end="")') == 22 ]] ||
    fail "the two ranks are not in one communicator."
"${run[@]}" mpirun -n 2 fem-eig solve box3d --count 4 --degree 2 --cells 8 --output box.femeig
"${run[@]}" mpirun -n 2 python /opt/fem-eig/demos/two_grid.py --small

step "as another user"
"${buildah[@]}" rm "$container" >/dev/null
container=$("${buildah[@]}" from localhost/fem-eig-cli)
"${buildah[@]}" run --user 4321:4321 --volume "$results:/results" "$container" -- \
    fem-eig solve square --count 1 --output other.csv
[[ $(stat -c %u "$results/other.csv") == 4321 ]] || fail "--user was not honoured."
"${buildah[@]}" rm "$container" >/dev/null

build lab
step "JupyterLab, on loopback only since a chroot shares the machine's network"
setsid "${run[@]}" timeout 300 "${entry[@]}" --ip=127.0.0.1 --port="${PORT:-18888}" >"$work/log" 2>&1 &
server=$!
for _ in {1..90}; do
    link=$(grep -om1 'http://127.0.0.1:[0-9]*/lab?token=[0-9a-f]\+' "$work/log") && break
    sleep 1
done
[[ -n $link ]] || fail "JupyterLab printed no link with a token: $(tail "$work/log")"
address=${link%/lab*} token=${link#*token=}
status() { curl --silent --noproxy '*' --max-time 30 --output /dev/null --write-out '%{http_code}' "$@"; }
notebook=$address/api/contents/notebooks/tour.ipynb
[[ $(status "$notebook") == 403 ]] || fail "JupyterLab answers without its token."
[[ $(status --header "Authorization: token $token" "$notebook") == 200 ]] || fail "the tour is not served."
[[ $(stat -c %u "$results/notebooks/tour.ipynb") == 1000 ]] || fail "JupyterLab does not run as user 1000."
"${run[@]}" jupyter execute notebooks/tour.ipynb
status --request POST --header "Authorization: token $token" "$address/api/shutdown" >/dev/null
echo "Both images work."
