package gdbtests

import (
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func atMainOfMarkers(t *testing.T, kind probeKind, flags ...string) *gdbtest.GDB {
	t.Helper()
	library := question(t, "markers.c", "-DLIBRARY", "-shared")
	return atMain(t, kind, question(t, "markers.c", append(flags, library)...))
}

// markerAt returns the location of a marker, from GDB's list.
func markerAt(t *testing.T, g *gdbtest.GDB, name string) string {
	t.Helper()
	list := g.Do("info static-tracepoint-markers")
	m := regexp.MustCompile(name + ` +[yn] +(0x[0-9a-f]+)`).FindStringSubmatch(list)
	require.NotNil(t, m, "no %s in:\n%s", name, list)
	return "*" + m[1]
}

const declareArguments = "tvariable $marker_arg0\ntvariable $marker_arg1\ntvariable $marker_arg2\ntvariable $marker_arg3\ntvariable $marker_arg4\n"

func TestMarkersHaveArgumentsAndSemaphores(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		for _, flags := range [][]string{nil, {"-O0", "-no-pie", "-fno-pie"}} {
			g := atMainOfMarkers(t, kind, flags...)
			markerAt(t, g, "shop/idle")
			g.Do(declareArguments + traceWith(markerAt(t, g, "shop/order")+" if $marker_arg0 < 0",
				"collect $_sdata, $marker_arg0, $marker_arg1, $marker_arg3", "collect/s (char *) $marker_arg2") +
				traceWith(markerAt(t, g, "store/put")+" if $marker_arg0 == 2", "teval $group_by = 0"))
			traceToDone(t, g)
			require.Equal(t, []string{"-2 9999999998 500", "-1 9999999999 500"}, frameRows(g, "$marker_arg0", "$marker_arg1", "$marker_arg3"))
			require.Equal(t, 1, g.Probes()[1].Hits)
			g.Do("tfind start")
			require.Regexp(t, `-2\b.*9999999998\b.*500\b`, g.Print("$_sdata"))
			require.Contains(t, g.Print("(char *) $marker_arg2"), `"tea"`)

			g.Do("tfind none\ncontinue")
			require.EqualValues(t, 5, g.Int("raised"), "the semaphore is raised during the run only")
			require.Zero(t, g.Int("shop_order_semaphore + store_put_semaphore"))
		}
	})
}

func TestMarkerSemaphoreKeepsTheCountOfOtherTracers(t *testing.T) {
	t.Parallel()
	g := atMainOfMarkers(t, jumpProbes)
	order := markerAt(t, g, "shop/order")
	g.Do("set var shop_order_semaphore = 2\ntrace " + order + "\ntrace " + order + "\ntstart")
	require.Greater(t, g.Int("shop_order_semaphore"), int64(2))
	g.Do("continue\ntstop")
	require.Equal(t, 10, g.Status().Frames)
	require.EqualValues(t, 2, g.Int("shop_order_semaphore"))

	g.Do(declareArguments + "delete tracepoints\ntrace " + order + " if $marker_arg4")
	require.Contains(t, g.Fail("tstart"), "this marker has 4 arguments")
	require.EqualValues(t, 2, g.Int("shop_order_semaphore"))
}

func TestMarkerByGDBsOwnName(t *testing.T) {
	t.Parallel()
	g := atMainOfMarkers(t, jumpProbes)
	g.Do(declareArguments + traceWith("-probe-stap shop:order", "collect $marker_arg0") + "condition $tpnum $marker_arg0 > 0")
	traceToDone(t, g)
	require.Equal(t, []string{"1", "2"}, frameRows(g, "$marker_arg0"))
	g.Do("tfind none\ndelete tracepoints")
	require.Zero(t, g.Int("shop_order_semaphore"))
}
