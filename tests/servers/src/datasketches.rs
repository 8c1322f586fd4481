//! Apache DataSketches' C++ library, through `datasketches_peer.py`, which lists its requests.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::repository;

pub struct Peer {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Peer {
    pub fn start() -> Self {
        let library = std::env::var_os("DATASKETCHES_DIR").expect("make sets DATASKETCHES_DIR");
        let mut python = Command::new("python3");
        python
            .arg(repository().join("tests/servers/datasketches_peer.py"))
            .env("PYTHONPATH", library);
        let mut process = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { answers: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// The words of the answer.
    pub fn ask<const N: usize>(&mut self, request: &str) -> [String; N] {
        writeln!(self.process.stdin.as_ref().unwrap(), "{request}").unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        let words: Vec<_> = answer.split_whitespace().map(str::to_owned).collect();
        words.try_into().unwrap_or_else(|_| panic!("no answer to {request:.200}"))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // This closes its input, at the end of which it stops.
        self.process.wait().unwrap();
    }
}
