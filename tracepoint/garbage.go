package tracepoint

import (
	"runtime/debug"
	"sync"
)

// relaxing is held while the garbage collector has the setting of relaxCollector.
var relaxing sync.Mutex

// relaxCollector makes garbage collections rare until restore is called. Nearly all that tstart
// allocates is kept, so one would free little, and prolong the program's pause.
func relaxCollector() (restore func()) {
	const percent = 400
	if !relaxing.TryLock() {
		return func() {}
	}
	before := debug.SetGCPercent(percent)
	return func() {
		debug.SetGCPercent(before)
		relaxing.Unlock()
	}
}
