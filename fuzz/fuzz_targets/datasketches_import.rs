#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| hyperbit_fuzz::datasketches_import(bytes));
