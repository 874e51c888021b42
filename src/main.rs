fn main() -> std::process::ExitCode {
    p2e2::main()
}
