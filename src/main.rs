fn main() -> std::process::ExitCode {
    posse_cli::main()
}
