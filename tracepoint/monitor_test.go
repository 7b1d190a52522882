package tracepoint

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMonitorOutput(t *testing.T) {
	f, e := newFake(t, Options{})
	start(t, e, []string{"agg_x", "p_n", "last"}, at(1, siteA, evaluate(pushArg, push(0), add, setv(1), setv(2), setv(3))))
	for thread, sample := range []int64{-3, 5, 6, 7} {
		f.hit(thread, siteA, uint64(sample))
	}
	require.Equal(t, `$agg_x[0]: count 4, sum 15, min -3, mean 3.75, max 7
  < 0   1  |@@@@@@@@@@@@@
  0     0  |
  1     0  |
  2..3  0  |
  4..7  3  |@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@@
`, mustMonitor(t, e, "agg", ""))
	require.Equal(t, "$last = 7\n$p_n = 6 on CPU 0, 7 on CPU 1; sum 13\n", mustMonitor(t, e, "variables", ""))
	require.Equal(t, `Num  Address         Kind  Hits  Faults  Drops  Strays  Detail
1    0x555500001000  fake  4     0       0      0
Frames: 0 recorded, 0 overwritten, 0 dropped.
`, mustMonitor(t, e, "probes", ""))
	require.Equal(t, "Tracepoint 1 at 0x555500001000:\nnop\n", mustMonitor(t, e, "disassemble", "1"))
}

func TestOverflowedSumIsNotShown(t *testing.T) {
	for _, samples := range [][]uint64{{math.MaxInt64, math.MaxInt64}, {0, math.MaxInt64, math.MaxInt64, 10}} {
		f, e := newFake(t, Options{})
		start(t, e, []string{"agg_x"}, at(1, siteA, evaluate(pushArg, push(0), add, setv(1))))
		for _, sample := range samples {
			f.hit(0, siteA, sample)
		}
		require.Regexp(t, `sum overflowed, min \d+, mean unknown, max`, mustMonitor(t, e, "agg", ""))
	}
}

func TestMonitorRefusals(t *testing.T) {
	_, e := newFake(t, Options{ReadOnly: true})
	_, err := monitor(e, "probes", "")
	require.ErrorIs(t, err, errNoRun)
	start(t, e, nil, at(1, siteA))
	for _, c := range [][3]string{
		{"probes", "1", "usage: monitor probes"},
		{"disassemble", "", "usage: monitor disassemble N"},
		{"disassemble", "one", "not a tracepoint's number"},
		{"disassemble", "2", "no probe for tracepoint 2"},
		{"frame", "", "use tfind first"},
		{"agg", "", "tvariable $agg_NAME"},
		{"watch", "2", "usage: monitor watch"},
		{"watch", "1 0x1000 8", "use tstop first"},
		{"watch", "2 0x1000", "needs a length"},
		{"watch", "2 0x1000 3", "cannot watch 3 bytes"},
		{"watch", "2 0x1002 4", "not a multiple of 4"},
		{"watch", "2 nothing", `no symbol "nothing"`},
		{"save-plan", "plan", "--read-only"},
	} {
		_, err := monitor(e, c[0], c[1])
		require.ErrorContains(t, err, c[2])
	}
}
