package gdbtests

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

// TestWatches runs in a guest, because some virtual machines accept debug registers and never fire them.
func TestWatches(t *testing.T) {
	t.Parallel()
	writers, server := question(t, "writers.c", "-static-pie"), question(t, "server.c", "-static-pie")
	box := guest.Boot(t, guest.Config{Files: map[string]string{
		"/bin/tpserver": gdbtest.Binary(t), "/bin/writers": writers, "/bin/server": server,
	}})
	launch := func(t *testing.T, program string) *gdbtest.GDB {
		job := box.Start(t, "tpserver --once "+gdbtest.AnyPort+" /bin/"+filepath.Base(program))
		g := gdbtest.StartGDB(t, program)
		g.Timeout = guest.Timeout
		g.Do("target remote " + box.Forward(t, job.Expect(`Listening on port (\d+)\n`)[1]) + "\n" + runToMain)
		return g
	}
	t.Run("each write", func(t *testing.T) { watchEachWrite(t, launch(t, writers)) })
	t.Run("address and condition", func(t *testing.T) { watchWithCondition(t, launch(t, writers)) })
	t.Run("beside GDB's", func(t *testing.T) { watchBesideGDB(t, launch(t, writers)) })
	t.Run("recipe", func(t *testing.T) { runRecipe(t, launch(t, server), watchRecipe) })
	t.Run("plan", func(t *testing.T) {
		launch(t, writers).Do(traceWith("main", "collect $watch_val") + "monitor watch 3 balance\ntstart\nmonitor save-plan /tmp/plan")
		box.Run(t, "tpserver record --plan /tmp/plan --output /tmp/trace /bin/writers")
		p := planned{t: t, program: writers, output: box.Fetch(t, "/tmp/trace")}
		require.Equal(t, []string{"105", "5", "-195", "-195", "-194"}, p.values("$watch_val"))
	})
}

func watchEachWrite(t *testing.T, g *gdbtest.GDB) {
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

func watchWithCondition(t *testing.T, g *gdbtest.GDB) {
	g.Do(traceWith("main", "collect $watch_prev_val, $watch_val") + `eval "monitor watch 3 %p 2", &packed.small` + "\n" +
		traceWith("main if $watch_val < 0 && $watch_prev_val > 0", "collect $watch_prev_val, $watch_val") + "monitor watch 4 &balance 8")
	traceToDone(t, g)
	require.Equal(t, []string{"4 5 -195", "3 2 20", "3 20 21"}, frameRows(g, "$tracepoint", "$watch_prev_val", "$watch_val"))
}

func watchBesideGDB(t *testing.T, g *gdbtest.GDB) {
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
