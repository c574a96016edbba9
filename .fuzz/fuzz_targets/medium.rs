#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lastset::read_anything(bytes));
