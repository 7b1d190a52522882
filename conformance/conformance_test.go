package main

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFewerPassesAreARegression(t *testing.T) {
	r := parseSummary("Running a.exp ...\nPASS: a.exp: one\nFAIL: a.exp: two: PASS: no\nKFAIL: a.exp: three\nPASS: a.exp: four\n")
	require.NoError(t, r.check("a.exp", 2))
	require.EqualError(t, r.check("a.exp", 3), "a.exp passes 2 checks, not 3\n  FAIL: a.exp: two: PASS: no")
}

func TestUpdateOnlyRaises(t *testing.T) {
	path := filepath.Join(t.TempDir(), "baseline.tsv")
	require.NoError(t, baseline{"a": {1, 5}, "b": {2, 5}}.raise(map[string]int{"a": 4, "b": 6}).write(path))
	b, err := readBaseline(path)
	require.NoError(t, err)
	require.Equal(t, baseline{"a": {1, 5}, "b": {2, 6}}, b)
}

func TestBaselineIsAtLeastGDBServer(t *testing.T) {
	b, err := readBaseline(filepath.Base(baselinePath))
	require.NoError(t, err)
	require.NotEmpty(t, b)
	for file, c := range b {
		// That file stops inside gdbserver's own agent library.
		if file != "gdb.trace/ftrace-lock.exp" {
			require.GreaterOrEqual(t, c.tpserver, c.gdbserver, file)
		}
	}
}
