# Set-up shared by the scripts, which source this file. It moves to the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# Containers often set this, and each new process would then compile every module that it imports.
unset PYTHONDONTWRITEBYTECODE

# What Qt needs for an OpenGL window on Debian and Ubuntu, and a virtual screen to put it on.
QT_PACKAGES=(
    libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libdbus-1-3 libglib2.0-0 libfontconfig1
    fonts-dejavu-core libx11-xcb1 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0
    libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-sync1 libxcb-xfixes0
)
SCREEN_PACKAGES=(xvfb xauth)

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

is_linux() { [[ $(uname) == Linux ]]; }

is_headless() { is_linux && [[ -z ${DISPLAY:-}${WAYLAND_DISPLAY:-} ]]; }

# Install whichever of these Debian packages are missing, or print the command and return 1.
# Other systems name their packages differently and are left alone.
install_packages() {
    command -v dpkg-query >/dev/null && command -v apt-get >/dev/null || return 0
    local present package missing=() as_root=()
    # A renamed package, such as libglib2.0-0t64, lists its former name under Provides.
    present=$(dpkg-query -W -f '${db:Status-Abbrev} ${Package} ${Provides}\n' | grep '^.i' | tr ', ' '\n')
    for package; do
        grep -qxF "$package" <<<"$present" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    (($(id -u) == 0)) || as_root=(sudo -n)
    if "${as_root[@]}" true 2>/dev/null; then
        echo "Installing ${missing[*]}"
        # One unreachable source fails the update, though the others may serve every package.
        "${as_root[@]}" apt-get update -qq || true
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null && return 0
    fi
    printf '%s\n' "Some system packages are missing. Install them, then run this again:" \
        "    sudo apt-get update && sudo apt-get install ${missing[*]}" >&2
    return 1
}

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.{11..15}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "Python 3.11 or later was not found. Install it, or set PYTHON to its path."
}

# Make .venv from requirements.txt, with the project installed editable, and put it on the PATH.
make_environment() {
    if ! .venv/bin/uv --version &>/dev/null || ! .venv/bin/python -c '' &>/dev/null; then
        local python
        python=$(find_python)
        # Debian ships this part of the standard library apart.
        "$python" -c 'import ensurepip' 2>/dev/null ||
            install_packages "$("$python" -c 'import sys; print("python3.%d-venv" % sys.version_info[1])')"
        echo "Making the environment in .venv"
        "$python" -m venv --clear .venv
        .venv/bin/python -m pip install --quiet --disable-pip-version-check -c requirements.txt uv
    fi
    export VIRTUAL_ENV=$PWD/.venv PATH=$PWD/.venv/bin:$PATH
    uv pip install --quiet -r requirements.txt -e .
}

# The environment, and all that a window needs.
prepare_tests() {
    if is_headless; then
        install_packages "${SCREEN_PACKAGES[@]}" "${QT_PACKAGES[@]}"
        command -v xvfb-run >/dev/null ||
            fail "There is no display. Install xvfb-run, Mesa's OpenGL and Qt's xcb libraries." \
                "On Debian they are: ${SCREEN_PACKAGES[*]} ${QT_PACKAGES[*]}"
    else
        install_packages "${QT_PACKAGES[@]}"
    fi
    make_environment
}
