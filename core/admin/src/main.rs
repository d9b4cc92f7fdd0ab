//! The administrators' command line. It is a library so that its roster parser can be fuzzed.

fn main() -> std::process::ExitCode {
    strongroom_admin::main()
}
