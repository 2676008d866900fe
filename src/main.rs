fn main() -> std::process::ExitCode {
    posse::Daemon::new().main()
}
