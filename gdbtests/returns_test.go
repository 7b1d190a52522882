package gdbtests

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// returned has, for functions of testdata/questions/returns.cc, what their calls return in order.
var returned = []struct{ function, values string }{
	{"factorial", "1 2 6 24 120"},
	{"tail", "0 102 -2 106"},
	{"middle", "200 102 200 200 106 200"},
	{"tail_by_pointer", "101 102 103 104"},
	{"tail_to_library", "42"},
	{"is_even", "0 0 0 1"},
	{"choose", "10 102 102 309 14 -105 -1"},
	{"mostly_hot", "0 1 1006 3"},
	{"jumps", "1 21"},
	{"tail_jumps", "0 20"},
	{"throws", "1 21"},
	{"tail_throws", "0 40 20 60"},
	{"catches", "1 -1 41 -3"},
}

func TestReturnProbes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name  string
		kind  probeKind
		flags []string
	}{
		{"O2", jumpProbes, nil},
		{"O0 and non-PIE", jumpProbes, []string{"-O0", "-no-pie", "-fno-pie"}},
		{"Os with endbr64 and no PLT", jumpProbes, []string{"-Os", "-fcf-protection", "-fno-plt"}},
		{"traps", trapProbes, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			g := atMain(t, c.kind, question(t, "returns.cc", c.flags...))
			want, got := map[string]string{}, map[string]string{}
			names := map[string]string{}
			for _, r := range returned {
				g.Do(traceWith("*"+r.function, "collect $kret"))
				want[r.function], names[g.Print("$tpnum")] = r.values, r.function
			}
			traceToDone(t, g)
			for _, row := range frameRows(g, "$tracepoint", "$kret") {
				number, value, _ := strings.Cut(row, " ")
				got[names[number]] = strings.TrimSpace(got[names[number]] + " " + value)
			}
			require.Equal(t, want, got)
			requireCleanExit(t, g)
		})
	}
}

func TestReturnProbeHasItsConditionEvaluatedOnReturn(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "returns.cc"))
	g.Do("tvariable $entered\n" + traceWith("factorial", "teval $entered += 1, $group_by = 0") +
		traceWith("factorial if $kret > 2", "collect $kret, $entered"))
	traceToDone(t, g)
	require.Equal(t, []string{"6 5", "24 5", "120 5"}, frameRows(g, "$kret", "$entered"))
	require.Contains(t, g.Do("tfind start\nmonitor frame"), "tracepoint 4 on return")
}

func TestReturnProbeAfterTailCallsInThreads(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, question(t, "returns.cc"))
		g.Do("tvariable $agg_result\n" + traceWith("threaded", "teval $agg_result = $kret"))
		traceToDone(t, g)
		require.Contains(t, g.Do("monitor agg"), "count 800, sum 160400, min 101, mean 200.5, max 300\n")
		requireCleanExit(t, g)
	})
}

func TestInlinedFunctionsHaveNoReturn(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "inlined.c"))
	require.Contains(t, g.Fail(traceWith("twice", "collect $kret")+"tstart"), `twice is inlined into "outer"`)
	g.Do("delete $tpnum\n" + traceWith("half", "collect $kret") + traceWith("inlined.c:5", "collect $kret"))
	require.Contains(t, g.Do("tstart"), "will not fire at one location")
	g.Do("continue\ntstop")
	require.Equal(t, []string{"5 999", "4 4"}, frameRows(g, "$tracepoint", "$kret"), "a line in two copies is still one return")
}
