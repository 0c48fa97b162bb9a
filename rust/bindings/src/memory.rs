//! The allocator: the system's, but with a plain message where Rust would abort, and huge pages for large arrays.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_int;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The command line's exit status for input that cannot be used.
const BAD_INPUT: c_int = 2;
const MESSAGE: &str =
    "fermifast: error: out of memory; keep fewer photons with --emin, --tmin and --tmax, or use --region\n";

unsafe extern "C" {
    safe fn _exit(status: c_int) -> !;
    #[cfg(target_os = "linux")]
    fn madvise(start: *mut std::ffi::c_void, length: usize, advice: c_int) -> c_int;
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// An allocator may not unwind, so this cannot become an exception.
#[cold]
fn give_up() -> ! {
    static IS_ENDING: AtomicBool = AtomicBool::new(false);
    if IS_ENDING.swap(true, Relaxed) {
        loop {
            std::thread::sleep(std::time::Duration::MAX);
        }
    }
    drop(std::io::stderr().write_all(MESSAGE.as_bytes()));
    _exit(BAD_INPUT)
}

/// Tables and trees are read at random, which small pages make slow. numpy asks the same for its arrays.
#[cfg(target_os = "linux")]
fn ask_for_huge_pages(block: *mut u8, size: usize) {
    const LEAST: usize = 4 << 20;
    const PAGE: usize = 4096;
    const MADV_HUGEPAGE: c_int = 14;
    if size >= LEAST {
        let before = block.addr() % PAGE;
        // SAFETY: these are the block's own pages, and the advice changes no contents.
        unsafe { madvise(block.wrapping_sub(before).cast(), before + size, MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_: *mut u8, _: usize) {}

#[inline]
fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        give_up();
    }
    ask_for_huge_pages(block, size);
    block
}

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}
