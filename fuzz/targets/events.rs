#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| obapp_api::events(bytes));
