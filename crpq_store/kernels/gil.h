// Keeps the GIL through `with nogil` blocks while a kernel runs on the event loop.
//
// Such a kernel takes a few milliseconds at most, but a query calls dozens. If each let go of the
// GIL while another thread ran Python, the loop would wait a whole switch interval every time.
#pragma once

#include <Python.h>

namespace crpq {

inline thread_local bool keeps_gil = false;

inline PyThreadState* release_gil() { return keeps_gil ? nullptr : PyEval_SaveThread(); }
inline void restore_gil(PyThreadState* state) {
    if (state) PyEval_RestoreThread(state);
}

}  // namespace crpq

#define PyEval_SaveThread() crpq::release_gil()
#define PyEval_RestoreThread(state) crpq::restore_gil(state)
