// Package gdbtests has the tests in which stock GDB drives the real binary on real programs.
// There is one file for each feature. The harness is internal/gdbtest.
package gdbtests
