package main

import (
	"path/filepath"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// A session is one benchmark in progress. It serves as the TB of gdbtest and require.
type session struct {
	gdbtest.TB
	// runs is how many measurements to take of each figure.
	runs int

	tables  []*table
	targets *table
	missed  []string
	// files has what else is to be published, by name in docs.
	files map[string]string
}

// source returns the path of a file in bench/testdata.
func (s *session) source(name string) string {
	return filepath.Join(gdbtest.Root(s), "bench", "testdata", name)
}

// isolated ends whatever f starts as soon as f returns, so that it cannot disturb the next measurement.
func (s *session) isolated(f func(t gdbtest.TB)) { require.NoError(s, gdbtest.Do(f)) }

// samples has measurements by name. Taking one of each in turn spreads a machine's moods over all of them.
type samples map[string][]float64

func (m samples) add(name string, value float64) { m[name] = append(m[name], value) }

func (m samples) median(name string) float64 {
	sorted := slices.Sorted(slices.Values(m[name]))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// milliseconds times f.
func milliseconds(f func()) float64 {
	start := time.Now()
	f()
	return time.Since(start).Seconds() * 1000
}
