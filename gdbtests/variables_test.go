package gdbtests

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// contendedCalls is enough for threads to collide. A trap costs a thousand times as much as a jump.
func contendedCalls(kind probeKind) int {
	if kind.name == trapProbes.name {
		return 300
	}
	return 300_000
}

func TestContextVariables(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, question(t, "threads.c"), "3")
		g.Do(traceWith("work", "collect id, i, $clock, $rdtsc, $cpu_id, $current_task_pid, $tid") +
			traceWith("work if $tid == truth[2].tid && $cpu_id == truth[2].cpu && $current_task_pid == pid && "+
				"$clock > 0 && $rdtsc > truth[2].before[i].tsc", "teval $group_by = 0"))
		traceToDone(t, g)
		require.Equal(t, 3, g.Probes()[1].Hits)

		rows := frameRows(g, "id", "i", "$clock", "$rdtsc", "$cpu_id", "$current_task_pid", "$tid")
		require.Len(t, rows, 12)
		for n, row := range rows {
			var id, i, clock, tsc, cpu, pid, tid int64
			_, err := fmt.Sscan(row, &id, &i, &clock, &tsc, &cpu, &pid, &tid)
			require.NoError(t, err)
			var before, after, ticksBefore, ticksAfter int64
			truth := g.Do(fmt.Sprintf(`set $t = truth[%d]
				printf "%%ld %%ld %%ld ", $t.cpu, pid, $t.tid
				printf "%%ld %%ld %%ld %%ld\n", $t.before[%d].clock, $t.after[%[2]d].clock, $t.before[%[2]d].tsc, $t.after[%[2]d].tsc`, id, i))
			_, err = fmt.Sscanf(truth, fmt.Sprintf("%d %d %d", cpu, pid, tid)+" %d %d %d %d", &before, &after, &ticksBefore, &ticksAfter)
			require.NoError(t, err, "frame %q, program %q", row, truth)
			require.True(t, ticksBefore <= tsc && tsc <= ticksAfter, "frame %q, program %q", row, truth)
			// The clock is computed from the time-stamp counter, at a measured rate.
			const slack = 1_000_000
			require.True(t, before-slack <= clock && clock <= after+slack, "frame %q, program %q", row, truth)

			var time int64
			_, shown, _ := strings.Cut(g.Do(fmt.Sprintf("tfind %d\nmonitor frame\ntfind none", n)), "Time ")
			require.Contains(t, shown, fmt.Sprintf("\nThread %d\nCPU %d\n", tid, cpu))
			_, err = fmt.Sscan(shown, &time)
			require.NoError(t, err)
			require.True(t, before-slack <= time && time <= after+slack, "frame time %d, program %q", time, truth)
		}
	})
}

func TestGDBShowsTheThreadOfAFrame(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "threads.c"), "1")
	g.Do(traceWith("work", "collect $tid"))
	traceToDone(t, g)
	for n := range 4 {
		g.Do(fmt.Sprint("tfind ", n))
		require.Regexp(t, fmt.Sprintf(`(?m)^\* .*trace frame %d is from thread %d\b`, n, g.Int("$tid")), g.Do("info threads"))
	}
	requireCleanExit(t, g)
}

func TestCountersAreExact(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		calls := contendedCalls(kind)
		g := atMain(t, kind, question(t, "threads.c"), strconv.Itoa(calls))
		g.Do("tvariable $n = 7\ntvariable $sum\ntvariable $down\ntvariable $p_calls\n" +
			traceWith("work", "teval $n += 1, $sum = $sum + i, $down -= id, $p_calls += 1"))
		traceToDone(t, g)
		require.EqualValues(t, 7+4*calls, g.Int("$n"))
		require.EqualValues(t, 4*calls*(calls-1)/2, g.Int("$sum"))
		require.EqualValues(t, -6*calls, g.Int("$down"))

		onCPU := map[int64]int{}
		for id := range 4 {
			onCPU[g.Int(fmt.Sprintf("truth[%d].cpu", id))] += calls
		}
		var parts []string
		for _, cpu := range slices.Sorted(maps.Keys(onCPU)) {
			parts = append(parts, fmt.Sprintf("%d on CPU %d", onCPU[cpu], cpu))
		}
		require.Contains(t, g.Do("monitor variables"), fmt.Sprintf("$p_calls = %s; sum %d\n", strings.Join(parts, ", "), 4*calls))
		requireCleanExit(t, g)
	})
}

func TestPerThreadVariablesStartAtZero(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, question(t, "threads.c"), "3", "3")
		g.Do("tvariable $t_sum\n" + traceWith("work", "teval $t_sum += id + 1", "collect id, i, $t_sum"))
		traceToDone(t, g)
		var want []string
		for id := range 12 {
			for i := range 3 {
				want = append(want, fmt.Sprint(id, i, (id+1)*(i+1)))
			}
		}
		require.ElementsMatch(t, want, frameRows(g, "id", "i", "$t_sum"))
	})
}

func TestAggregations(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		calls := contendedCalls(kind)
		g := atMain(t, kind, question(t, "threads.c"), strconv.Itoa(calls), "2")
		g.Do("tvariable $agg_i\ntvariable $agg_id\nbreak wave_done\n" +
			traceWith("work", "teval $agg_id = id - 1", "teval $group_by = id % 2, $agg_i = i + 0"))
		for wave := 1; wave <= 2; wave++ {
			g.Do([]string{1: "tstart\ncontinue", 2: "continue\ntstop"}[wave])
			out := g.Do("monitor agg i")
			for group := range 2 {
				require.Contains(t, out, fmt.Sprintf("$agg_i[%d]: count %d, sum %d, min 0, mean %d.5, max %d\n",
					group, 2*wave*calls, wave*calls*(calls-1), calls/2-1, calls-1))
			}
		}
		var rows []string
		for line := range strings.Lines(g.Do("monitor agg $agg_id")) {
			rows = append(rows, strings.Join(strings.Fields(line), " "))
		}
		bar := func(samples int) string {
			return fmt.Sprintf("%d |%s", samples*calls, strings.Repeat("@", samples*40/3))
		}
		require.Equal(t, []string{
			fmt.Sprintf("$agg_id[0]: count %d, sum %d, min -1, mean 2.5, max 6", 8*calls, 20*calls),
			"< 0 " + bar(1), "0 " + bar(1), "1 " + bar(1), "2..3 " + bar(2), "4..7 " + bar(3),
		}, rows)
		require.Zero(t, g.Status().Created)
	})
}

func TestAggregationOverflowIsCounted(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "threads.c"), "3000")
	g.Do("tvariable $agg_one\n" + traceWith("work", "teval $group_by = i + 0, $agg_one = 1"))
	traceToDone(t, g)
	out := g.Do("monitor agg")
	groups := strings.Count(out, ": count 4, sum 4,")
	require.Equal(t, groups, strings.Count(out, ": count "))
	require.Greater(t, groups, 2000)
	require.Contains(t, out, fmt.Sprintf("$agg_one: overflow %d ", 4*(3000-groups)))
}

func TestSpecialVariablesNeedOnlyADeclaration(t *testing.T) {
	t.Parallel()
	program := question(t, "threads.c")
	out := gdbtest.Batch(t, program, "tvariable $tid\ntvariable $mine = 5\ntvariable $kret\n"+
		traceWith("work if $kret / 1000 == 1", "collect $tid, $mine, $kret")+
		"target remote "+gdbtest.Launch(t, program, "2").Addr+`
		break done
		tstart
		continue
		tstop
		set $want = truth[1].tid
		tfind 1
		printf "got %d %d %d\n", $tid == $want, $mine, $kret`)
	require.Contains(t, out, "got 1 5 1001\n")
}

func TestMisusedVariablesAreRefusedWithTheRemedy(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "threads.c"), "1")
	g.Do("tvariable $agg_x\ntvariable $n")
	for _, c := range []struct{ script, cause, remedy string }{
		{traceWith("work", "teval $clock = 1"), "$clock is read-only", "another name"},
		{traceWith("work", "teval $kret = 1"), "$kret is read-only", "another name"},
		{traceWith("work", "collect $agg_x"), "$agg_x cannot be read", "monitor agg"},
		{traceWith("work", "teval $agg_x += 1"), "$agg_x cannot be read", "teval $agg_x = VALUE"},
		{traceWith("work", "collect $enable"), "$enable cannot be read", "teval $enable = 2"},
		{traceWith("work", "teval $disable = 99"), "no tracepoint 99", "info tracepoints"},
		{traceWith("work", "teval $n = $stop_after"), "$stop_after cannot be read", "teval $stop_after = 100"},
		{"trace work if $bt", "$bt can only be collected", "collect $bt"},
		{"tvariable $bt = -1\n" + traceWith("work", "collect $bt"), "$bt is a size", "tvariable $bt = BYTES"},
		{"tvariable $marker_arg0\ntrace work if $marker_arg0", "only at a marker", "info static-tracepoint-markers"},
		{traceWith("work", "collect $_sdata"), "only at a marker", "info static-tracepoint-markers"},
		{traceWith("work", "collect $watch_val"), "need a watch", "monitor watch"},
		{traceWith("work", "collect $current_task"), "only in the kernel", "$current_task_pid"},
		{traceWith("work", "while-stepping 2", "collect $kret", "end"), "no value in while-stepping", "before it"},
		{"tvariable $t_x = 1\ntrace work", "start at zero", "tvariable $t_x = 0"},
	} {
		g.Do("delete tracepoints\n" + c.script)
		out := g.Fail("tstart")
		require.Contains(t, out, c.cause)
		require.Contains(t, out, c.remedy)
		require.False(t, g.Status().Running)
	}
	g.Do("tvariable $t_x = 0")
	traceToDone(t, g)
	require.Equal(t, 4, g.Status().Frames)
}

// GDB sends the text that tells good assignments from miscompiled ones only after their code.
func TestAssignmentsAddedDuringARun(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "inlined.c"))
	g.Do("tvariable $early\ntvariable $late\ntvariable $copy\ntvariable $cast\ntrace *work if ($early += 1) > i\ntstart")
	g.Do("trace *work if ($late += 1) > i\ntrace *work if ($cast = (int) global, $copy = $late, 0)")
	require.Contains(t, g.Fail("trace *work if ($copy = global, 1)"), "+ 0")
	g.Do("delete $tpnum\ncontinue\ntstop")
	require.Equal(t, []int64{10, 10, 10, 77}, []int64{g.Int("$early"), g.Int("$late"), g.Int("$copy"), g.Int("$cast")})
	require.Equal(t, 2*5, g.Status().Frames)
}
