//! What a test can ask of the driver, through ctypes.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct Settings {
    /// Added to the number of XLA's CPU device to give the ordinal of the emulated one.
    pub first_device: usize,
    /// Whether the stream is captured while the handlers are initialised, as XLA never does.
    pub captures_early: bool,
    /// Whether the handlers are not initialised at all.
    pub skips_initializing: bool,
    /// Commands that run ptxas on the modules that are loaded.
    pub assemblers: Vec<Vec<String>>,
    /// They take only a module whose first kernel's name starts with this.
    pub assembled: String,
    /// Text to load in place of other text: a whole module, or a part of one.
    pub substitutes: HashMap<String, String>,
    /// An operand for which the handler is given the first operand's buffer.
    pub twin: Option<usize>,
    /// Whether races in global memory go unreported.
    pub races_allowed: bool,
    /// If set, the GPU has so many multiprocessors, and the traffic of each launch is logged.
    pub counting: Option<i32>,
    /// The functions that fail, and with which code.
    pub failures: HashMap<String, u32>,
    /// What the driver has done since the last reset, one line for each thing.
    pub log: Vec<String>,
    reported: CString,
}

pub fn settings() -> MutexGuard<'static, Settings> {
    static SETTINGS: LazyLock<Mutex<Settings>> = LazyLock::new(Mutex::default);
    SETTINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// # Safety
/// `text` ends with a NUL.
pub unsafe fn string(text: *const c_char) -> String {
    // SAFETY: by the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// Undoes all settings, and moves every device to a context in which nothing has been loaded.
#[unsafe(no_mangle)]
extern "C" fn emulator_reset() {
    let mut settings = settings();
    *settings = Settings { first_device: settings.first_device + 100, ..Settings::default() };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn emulator_substitute(original: *const c_char, substitute: *const c_char) {
    // SAFETY: ctypes passes C strings.
    unsafe { settings().substitutes.insert(string(original), string(substitute)) };
}

/// The command has one word on each line.
#[unsafe(no_mangle)]
unsafe extern "C" fn emulator_assemble(command: *const c_char, only: *const c_char) {
    // SAFETY: ctypes passes C strings.
    let (command, only) = unsafe { (string(command), string(only)) };
    settings().assemblers.push(command.lines().map(String::from).collect());
    settings().assembled = only;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn emulator_fail(function: *const c_char, code: u32) {
    // SAFETY: ctypes passes a C string.
    settings().failures.insert(unsafe { string(function) }, code);
}

#[unsafe(no_mangle)]
extern "C" fn emulator_capture_early(early: bool) {
    settings().captures_early = early;
}

#[unsafe(no_mangle)]
extern "C" fn emulator_skip_initializing(skipped: bool) {
    settings().skips_initializing = skipped;
}

#[unsafe(no_mangle)]
extern "C" fn emulator_twin(operand: u32) {
    settings().twin = Some(operand as usize);
}

#[unsafe(no_mangle)]
extern "C" fn emulator_allow_races(allowed: bool) {
    settings().races_allowed = allowed;
}

#[unsafe(no_mangle)]
extern "C" fn emulator_count(multiprocessors: i32) {
    settings().counting = Some(multiprocessors);
}

/// Takes the log. The text is valid until the next call.
#[unsafe(no_mangle)]
extern "C" fn emulator_log() -> *const c_char {
    let mut settings = settings();
    settings.reported = CString::new(std::mem::take(&mut settings.log).join("\n")).unwrap();
    settings.reported.as_ptr()
}
