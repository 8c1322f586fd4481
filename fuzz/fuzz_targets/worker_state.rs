#![no_main]

// Two states, after the length of the first as two bytes, high byte first.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&len, states)) = bytes.split_first_chunk()
        && let Some((first, second)) = states.split_at_checked(u16::from_be_bytes(len).into())
    {
        hyperbit_fuzz::worker_states(&[first, second]);
    }
});
