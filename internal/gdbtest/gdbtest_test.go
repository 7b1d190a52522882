package gdbtest

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDoReportsFailuresAndCleansUp(t *testing.T) {
	var cleaned, wentOn bool
	err := Do(func(t TB) {
		t.Cleanup(func() { cleaned = true })
		Run(t, "sh", "-c", "echo the reason; exit 3")
		wentOn = true
	})
	require.ErrorContains(t, err, "the reason\n")
	require.True(t, cleaned)
	require.False(t, wentOn)
}

func TestWaitTellsStatusFromSignal(t *testing.T) {
	require.Equal(t, 3, Start(t, "sh", "-c", "exit 3").Wait())
	p := Start(t, "cat")
	p.Signal(syscall.SIGTERM)
	require.Equal(t, -int(syscall.SIGTERM), p.Wait())
}

func TestGDBTellsErrorsFromOutput(t *testing.T) {
	g := StartGDB(t, "")
	require.Equal(t, "$1 = 3\n", g.Do("print 1+2"))
	require.Contains(t, g.Fail("print nothing"), "No symbol")
	require.EqualValues(t, -6, g.Int("2*-3"))
	require.Error(t, Do(func(t TB) { Batch(t, "", "print nothing\nprint 1") }))
}

func TestParsing(t *testing.T) {
	require.Equal(t, Status{Running: true, State: "Trace is running on the target.", Frames: 5, Created: 9},
		ParseStatus(t, "Trace is running on the target.\nBuffer contains 5 trace frames (of 9 created total).\n"))
	require.Equal(t, []Probe{{Num: 2, Addr: 0x401000, Kind: "trap", Hits: 3, Faults: 4, Drops: 5, Strays: 6, Detail: "no room"}},
		ParseProbes(t, "Num Address Kind Hits Faults Drops Strays Detail\n2 0x401000 trap 3 4 5 6 no room\n$1 = 0\n"))
	require.Equal(t, "0000#", string(unescape(expand([]byte("0* }\x03")))))
}
