package gdbtests

import (
	"fmt"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

var backtraceLine = regexp.MustCompile(`(?m)^#\d+ +(?:0x[0-9a-f]+ in )?(\S+) \(`)

func backtraceOf(out string) (functions []string) {
	for _, m := range backtraceLine.FindAllStringSubmatch(out, -1) {
		functions = append(functions, m[1])
	}
	return functions
}

func TestCollectedStackGivesABacktrace(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, question(t, "stacks.c", "-fomit-frame-pointer"))
		g.Do(traceWith("innermost", "collect $bt"))
		traceToDone(t, g)
		for n, caller := range []string{"main", "in_thread", "at_the_edge"} {
			g.Do(fmt.Sprint("tfind ", n))
			require.Equal(t, []string{"innermost", "roomy", "outer", caller}, backtraceOf(g.Do("backtrace 4")))
			g.Do("frame 2")
			require.EqualValues(t, 7*(n+1), g.Int("kept"))
		}
		require.Zero(t, g.Probes()[0].Faults, "the end of a stack is no fault")
		requireCleanExit(t, g)
	})
}

func TestStackSizeCanBeSet(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "stacks.c"))
	g.Do("tvariable $bt = 1024\n" + traceWith("innermost", "collect $bt"))
	traceToDone(t, g)
	out := g.Do("tfind start\nbacktrace")
	require.Contains(t, out, "roomy")
	require.NotContains(t, out, "outer")
	g.Do("frame 0")
	require.NotEqual(t, "<unavailable>", g.Print("*(char *) ($sp + 1023)"))
	require.Equal(t, "<unavailable>", g.Print("*(char *) ($sp + 1200)"))
}
