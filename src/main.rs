fn main() -> std::process::ExitCode {
    lastset::run()
}
