SUMMARY = "On-Board FRMCS gateway"
DESCRIPTION = "Connects a train's applications, such as ETCS and ATO, to the Future Railway Mobile \
               Communication System over 5G."
SECTION = "net"
# The gateway is Apache-2.0. The rest is for the crates that it links.
LICENSE = "Apache-2.0 & BSD-3-Clause & ISC & MIT"

require frmcs-source.inc

inherit cargo useradd

# The archive holds every crate, so nothing is fetched.
CARGO_VENDORING_DIRECTORY = "${S}/vendor"
CARGO_BUILD_FLAGS += "--package frmcs-gateway"
# Packaging strips the binary, and keeps the symbols for the -dbg package.
export CARGO_PROFILE_RELEASE_STRIP = "false"

USERADD_PACKAGES = "${PN}"
USERADD_PARAM:${PN} = "--system --user-group --no-create-home --comment 'FRMCS gateway' \
                       --home-dir ${localstatedir}/lib/frmcs-gateway --shell ${base_sbindir}/nologin frmcs"

SYSTEMD_SERVICE:${PN} = "frmcs-gateway.service"

do_install:append() {
    ${S}/systemd/install ${D}
}

FILES:${PN} += "${datadir}/polkit-1 ${nonarch_libdir}/sysusers.d ${nonarch_libdir}/tmpfiles.d ${systemd_unitdir}"

RDEPENDS:${PN} += "nftables"
RRECOMMENDS:${PN} += "modemmanager"
