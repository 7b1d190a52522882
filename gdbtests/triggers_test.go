package gdbtests

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTriggersSwitchTracepoints(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, question(t, "server.c"))
		g.Do(traceWith("render", "collect id") + "disable 3\n" +
			traceWith("handle if id % 40 == 10", "teval $enable = 3") +
			traceWith("handle if id % 40 == 12", "teval $disable = id % 40 - 9") +
			traceWith("reload", "collect id", "teval $disable = 6"))
		traceToDone(t, g)
		require.Equal(t, []string{"3 10", "3 11", "6 25", "3 50", "3 51", "3 90", "3 91"}, frameRows(g, "$tracepoint", "id"))
		requireCleanExit(t, g)
	})
}

func TestStopAfterCountsFramesOfAllThreads(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		for _, after := range []int{0, 1, 150} {
			g := atMain(t, kind, question(t, "threads.c"), "100", "2")
			g.Do(traceWith("work", "collect id") + traceWith("wave_done", fmt.Sprint("teval $stop_after = ", after)))
			traceToDone(t, g)
			status := g.Status()
			require.Contains(t, status.State, "$stop_after ran out")
			require.Equal(t, 400+after, status.Frames)
		}
	})
}
