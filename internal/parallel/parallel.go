// Package parallel spreads independent work over the processors.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// perWorker is the least number of items that is worth a goroutine.
const perWorker = 16

// Map calls f for each item, and returns the results in order, or else the error of the first
// item that has one. A panic in f is raised again in the caller, which may have to clean up.
func Map[T, R any](items []T, f func(T) (R, error)) ([]R, error) {
	results, errs := make([]R, len(items)), make([]error, len(items))
	var next atomic.Int64
	var panicked atomic.Pointer[any]
	work := func() {
		for i := next.Add(1) - 1; i < int64(len(items)); i = next.Add(1) - 1 {
			if results[i], errs[i] = f(items[i]); errs[i] != nil {
				next.Store(int64(len(items))) // all earlier items have been begun
			}
		}
	}
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(items)/perWorker) - 1 {
		workers.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					panicked.Store(&cause)
				}
			}()
			work()
		})
	}
	work()
	workers.Wait()
	if cause := panicked.Load(); cause != nil {
		panic(*cause)
	}
	for _, err := range errs {
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}
