// Package gdbtest runs the real tpserver binary, real programs and stock GDB, for tests and benchmarks.
//
//	program := gdbtest.Compile(t, "testdata/counter.c", "-O0")
//	server := gdbtest.Launch(t, program, "100")
//	out := server.Script(program, "trace work\nbreak done\ntstart\ncontinue\ntstop\ntstatus")
//	require.Equal(t, 100, gdbtest.ParseStatus(t, out).Frames)
//
// Every helper fails the test instead of returning an error, and every wait has a time limit.
// Servers listen on loopback. What a test starts is ended by process id when the test ends,
// and its output is logged if the test failed.
package gdbtest

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/stretchr/testify/require"
)

// DefaultTimeout bounds each wait. It is generous, since it only turns a hang into a failure.
const DefaultTimeout = 60 * time.Second

// TB is the part of testing.TB that the helpers need. Do supplies one outside tests.
type TB interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	FailNow()
	Failed() bool
	Cleanup(f func())
}

// Main is a TestMain for packages that use Binary or Compile.
func Main(m interface{ Run() int }) {
	status := m.Run()
	RemoveBuilds()
	os.Exit(status)
}

// Size returns full if TPSERVER_FULL is set, as by "make soak", and else quick.
func Size(quick, full int) int {
	if os.Getenv("TPSERVER_FULL") != "" {
		return full
	}
	return quick
}

// TempDir returns a folder with a path short enough for a Unix socket, which other users may enter.
func TempDir(t TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "gdbtest")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o755))
	return dir
}

// Await waits until ready returns true. what completes "timed out waiting for".
func Await(t TB, what string, ready func() bool) {
	t.Helper()
	if !poll(DefaultTimeout, ready) {
		fatalf(t, "timed out waiting for %s", what)
	}
}

func poll(limit time.Duration, ready func() bool) bool {
	for start := time.Now(); !ready(); {
		waited := time.Since(start)
		if waited > limit {
			return false
		}
		time.Sleep(min(time.Millisecond+waited/20, 50*time.Millisecond))
	}
	return true
}

func fatalf(t TB, format string, args ...any) {
	t.Helper()
	t.Errorf(format, args...)
	t.FailNow()
}

// Do runs f as if it were a test, cleans up, and returns its failures with what it logged.
// A program that calls it should call RemoveBuilds before it exits.
func Do(f func(t TB)) error {
	var r recorder
	r.run(func() { f(&r) })
	for _, cleanup := range slices.Backward(r.cleanups) {
		r.run(cleanup)
	}
	if !r.failed {
		return nil
	}
	return errors.Join(r.messages...)
}

// recorder is the TB of Do.
type recorder struct {
	mu       sync.Mutex
	failed   bool
	messages []error
	cleanups []func()
}

// run gives f a goroutine of its own for FailNow to end.
func (r *recorder) run(f func()) {
	var done sync.WaitGroup
	done.Go(f)
	done.Wait()
}

func (r *recorder) Helper() {}

func (r *recorder) Logf(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.messages = append(r.messages, fmt.Errorf(format, args...))
}

func (r *recorder) Errorf(format string, args ...any) {
	r.Logf(format, args...)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failed = true
}

func (r *recorder) FailNow() {
	if !r.Failed() {
		r.Errorf("failed without a message")
	}
	runtime.Goexit()
}

func (r *recorder) Failed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failed
}

func (r *recorder) Cleanup(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, f)
}
