# frmcs-appliance brings its own.
do_install:append:frmcs() {
    rm ${D}${sysconfdir}/fstab
}
