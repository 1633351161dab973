fn main() -> std::process::ExitCode {
    aofmirror::run()
}
