fn main() {
    // Once a library of this name is loaded, it is what a request for the driver finds.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libcuda.so.1");
}
