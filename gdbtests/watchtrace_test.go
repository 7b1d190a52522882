package gdbtests

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestWatchRecordsEachWrite(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "writers.c"))
	g.Do(traceWith("main", "collect $watch_prev_val, $watch_val, $tid, $current_task_pid, $bt") + "monitor watch 3 balance")
	traceToDone(t, g)
	require.Equal(t, []string{"100 105 1", "105 5 0", "5 -195 0", "-195 -195 1"},
		frameRows(g, "$watch_prev_val", "$watch_val", "$tid == $current_task_pid"))
	for n, writer := range []string{"deposit", "withdraw", "withdraw", "deposit"} {
		g.Do(fmt.Sprint("tfind ", n))
		require.Equal(t, []string{writer}, backtraceOf(g.Do("backtrace 1")))
	}
	require.Equal(t, "watch", g.Probes()[0].Kind)
	requireCleanExit(t, g)
}

func TestWatchTakesAnAddressAndACondition(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "writers.c"))
	g.Do(traceWith("main", "collect $watch_prev_val, $watch_val") + `eval "monitor watch 3 %p 2", &packed.small` + "\n" +
		traceWith("main if $watch_val < 0 && $watch_prev_val > 0", "collect $watch_prev_val, $watch_val") + "monitor watch 4 &balance 8")
	traceToDone(t, g)
	require.Equal(t, []string{"4 5 -195", "3 2 20", "3 20 21"}, frameRows(g, "$tracepoint", "$watch_prev_val", "$watch_val"))
}

func TestWatchSharesTheRegistersWithGDB(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "writers.c"))
	g.Do(traceWith("main", "collect $watch_val") + "monitor watch 3 balance\nwatch -location balance\ntstart")
	require.Contains(t, g.Do("continue"), "New value = 105")
	g.Do("delete 4\ncontinue\ntstop")
	require.Equal(t, []string{"105", "5", "-195", "-195"}, frameRows(g, "$watch_val"))

	g.Do("tfind none\ndelete tracepoints")
	for range 5 {
		g.Do("trace main\n" + `eval "monitor watch %d %p 1", $tpnum, (char *) &balance + $tpnum - 5`)
	}
	require.Regexp(t, `\b(4|four)\b`, g.Fail("tstart"))
	requireCleanExit(t, g)
}
