//! `recvmmsg`, the gateway's only unsafe code.
//!
//! The wrapper in `nix` does not restore the lengths that the kernel overwrites, so after one
//! plain datagram it would lose the segment size of every later batch.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use nix::libc;

/// Room for a `sockaddr_in6`.
pub const NAME: usize = 28;
/// Room for two control messages of an integer each.
pub const CONTROL: usize = 64;

/// The buffers for one message, and how much of each the kernel filled.
pub struct Slot {
    pub data: Vec<u8>,
    pub length: usize,
    pub name: [u8; NAME],
    pub control: [u8; CONTROL],
    pub control_length: usize,
}

/// Fills as many slots as there are messages waiting.
pub fn receive<const N: usize>(socket: BorrowedFd, slots: &mut [Slot; N]) -> io::Result<usize> {
    // SAFETY: both are C structures of integers and pointers, for which zero is a valid value.
    let (mut vectors, mut headers): ([libc::iovec; N], [libc::mmsghdr; N]) =
        unsafe { mem::zeroed() };
    for ((slot, vector), header) in slots.iter_mut().zip(&mut vectors).zip(&mut headers) {
        vector.iov_base = slot.data.as_mut_ptr().cast();
        vector.iov_len = slot.data.len();
        header.msg_hdr.msg_iov = vector;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_name = slot.name.as_mut_ptr().cast();
        header.msg_hdr.msg_namelen = NAME as _;
        header.msg_hdr.msg_control = slot.control.as_mut_ptr().cast();
        header.msg_hdr.msg_controllen = CONTROL as _;
    }
    // SAFETY: there are N headers. Each points to buffers of the stated lengths, which are borrowed
    // exclusively until the call returns, and for which any bytes are valid.
    let count = unsafe {
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr(),
            N as _,
            0,
            ptr::null_mut(),
        )
    };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    for (slot, header) in slots.iter_mut().zip(&headers).take(count) {
        slot.length = header.msg_len as _;
        slot.control_length = header.msg_hdr.msg_controllen as _;
    }
    Ok(count)
}
