#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| frmcs_gateway::packets(bytes));
