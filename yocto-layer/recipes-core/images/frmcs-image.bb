SUMMARY = "FRMCS gateway firmware"
DESCRIPTION = "A disk for UEFI with a read-only root, A/B slots and a data partition."
SECTION = "base"
LICENSE = "Apache-2.0"

# nooelint: oelint.file.requirenotfound - it is in openembedded-core
require conf/image-uefi.conf

inherit image

COMPATIBLE_HOST = "(x86_64|aarch64).*-linux"

IMAGE_FEATURES = "read-only-rootfs"
IMAGE_INSTALL = "frmcs-appliance iproute2 iputils-ping kernel-image kernel-modules modemmanager packagegroup-core-boot"
IMAGE_LINGUAS = ""
# systemd-conf would start DHCP on every wired interface.
BAD_RECOMMENDATIONS += "rauc-conf rauc-mark-good systemd-conf"

IMAGE_FSTYPES = "squashfs wic wic.bmap"
# nooelint: oelint.vars.specific - an image type
IMAGE_TYPEDEP:wic = "squashfs"

WKS_FILE = "frmcs.wks.in"
WKS_FILE_DEPENDS = "e2fsprogs-native frmcs-appliance grub-efi"
WIC_CREATE_EXTRA_ARGS = "--no-fstab-update"
WICVARS:append = " IMAGE_BOOT_FILES_label-BOOTSTATE"
IMAGE_BOOT_FILES = "frmcs/grub.cfg;EFI/BOOT/grub.cfg grub-efi-${EFI_BOOT_IMAGE};EFI/BOOT/${EFI_BOOT_IMAGE}"
IMAGE_BOOT_FILES_label-BOOTSTATE = "frmcs/grubenv;grubenv"

ROOTFS_POSTPROCESS_COMMAND += "frmcs_finish_root"

frmcs_finish_root[doc] = "Names the kernel for GRUB, and closes the console and the stock SSH server"
frmcs_finish_root() {
    ln -s ${KERNEL_IMAGETYPE} ${IMAGE_ROOTFS}/boot/kernel
    # The only way in is frmcs-ssh.service.
    for unit in getty@.service serial-getty@.service sshd.socket sshdgenkeys.service; do
        ln -sf /dev/null ${IMAGE_ROOTFS}${sysconfdir}/systemd/system/$unit
    done
}

do_image_wic[depends] += "frmcs-appliance:do_deploy grub-efi:do_deploy"
