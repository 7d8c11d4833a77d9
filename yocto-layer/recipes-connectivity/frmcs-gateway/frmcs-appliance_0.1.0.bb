SUMMARY = "A/B updates and the data partition of an FRMCS gateway"
DESCRIPTION = "The mounts, the RAUC configuration, the check that confirms an update or rolls it back, \
               SSH for the holders of the site's keys, and the GRUB script."
SECTION = "base"
LICENSE = "Apache-2.0"

require frmcs-source.inc

inherit deploy

PACKAGE_ARCH = "${MACHINE_ARCH}"

SYSTEMD_SERVICE:${PN} = "frmcs-confirm.service frmcs-site.service frmcs-ssh.service"

do_configure[noexec] = "1"
do_compile[noexec] = "1"

do_install() {
    ${S}/image/install ${D} ${FRMCS_COMPATIBLE}
}

do_deploy() {
    install -D -m 0644 -t ${DEPLOYDIR}/frmcs ${S}/image/grub.cfg ${S}/image/grubenv
}
addtask deploy after do_patch before do_build

FILES:${PN} += "/bootstate /data ${nonarch_libdir}/frmcs ${nonarch_libdir}/tmpfiles.d ${systemd_unitdir}"

# The scripts use options of dd and sync that BusyBox may lack.
RDEPENDS:${PN} += "coreutils e2fsprogs-e2fsck frmcs-gateway openssh-keygen openssh-sshd rauc systemd-networkd"
RPROVIDES:${PN} += "virtual-rauc-conf"
# That service confirms any slot that boots.
RCONFLICTS:${PN} += "rauc-mark-good"
