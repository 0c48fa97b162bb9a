//! Running work on a thread pool while Python stays responsive.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use fermifast_core::error::{Error, Result};
use fermifast_core::simd::Level;
use fermifast_core::task::Task;
use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError};
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

pyo3::import_exception!(fermifast.errors, InputError);

/// Called now and then with the fraction of the work that is done, and the name of its stage.
pub type Progress<'py> = Option<Bound<'py, PyAny>>;

const POLL: Duration = Duration::from_millis(50);

pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::Invalid(reason) => InputError::new_err(reason),
        Error::Cancelled => PyKeyboardInterrupt::new_err(()),
    }
}

/// One pool per thread count. A forked child has none of its parent's threads, so it makes its own.
fn pool(threads: usize) -> PyResult<Arc<ThreadPool>> {
    type Key = (u32, usize);
    static POOLS: Mutex<Vec<(Key, Arc<ThreadPool>)>> = Mutex::new(Vec::new());
    let key = (std::process::id(), threads);
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
        return Ok(pool.clone());
    }
    let built = ThreadPoolBuilder::new().num_threads(threads).build();
    let pool = Arc::new(built.map_err(|error| InputError::new_err(format!("--threads {threads}: {error}")))?);
    pools.push((key, pool.clone()));
    Ok(pool)
}

/// Run `work` without the GIL. Ctrl-C cancels it, and a panic becomes an ordinary exception.
pub fn run<T: Send>(
    py: Python,
    threads: usize,
    progress: Progress,
    work: impl FnOnce(&Task) -> Result<T> + Send,
) -> PyResult<T> {
    simd_level()?;
    let (pool, task) = (pool(threads)?, Task::default());
    let progress = progress.map(Bound::unbind);
    let outcome = py.detach(|| {
        pool.in_place_scope(|scope| {
            let (sender, receiver) = mpsc::channel();
            let task = &task;
            scope.spawn(move |_| drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(task))))));
            loop {
                if let Ok(outcome) = receiver.recv_timeout(POLL) {
                    return Ok(outcome);
                }
                Python::attach(|py| {
                    py.check_signals()?;
                    progress.as_ref().map(|report| report.call1(py, task.progress())).transpose().map(drop)
                })
                .inspect_err(|_| task.cancel())?;
            }
        })
    });
    match outcome {
        Ok(Ok(result)) => result.map_err(to_python),
        Ok(Err(panic)) => {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(PyRuntimeError::new_err(format!("a fault in fermifast: {}", text.unwrap_or("unknown"))))
        }
        Err(interruption) => Err(interruption),
    }
}

/// The instruction set in use.
#[pyfunction]
pub fn simd_level() -> PyResult<&'static str> {
    Level::chosen().clone().map(Level::name).map_err(to_python)
}

/// The instruction sets that this machine has, slowest first.
#[pyfunction]
pub fn simd_levels() -> Vec<&'static str> {
    Level::available().into_iter().map(Level::name).collect()
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(simd_level, module)?)?;
    module.add_function(wrap_pyfunction!(simd_levels, module)?)
}
