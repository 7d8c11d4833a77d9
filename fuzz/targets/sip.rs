#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mcx_client::sip(bytes));
