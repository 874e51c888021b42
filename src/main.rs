#![allow(unused)]
mod plan;
mod stamp;
fn main() {}
