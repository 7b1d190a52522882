package gdbtests

import (
	"fmt"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/doctest"
)

var kernelVariableCases = []kernelCase{
	{"Context", kernelContext},
	{"PerCPUData", kernelPerCPUData},
	{"ThreadAndCPUVariables", kernelThreadAndCPUVariables},
	{"ReturnProbe", kernelReturnProbe},
	{"ReturnFromColdPart", kernelReturnFromColdPart},
	{"Aggregation", kernelAggregation},
	{"Recipe", kernelReadSizes},
	{"Stack", kernelStack},
	{"Triggers", kernelTriggers},
	{"Watch", kernelWatch},
}

func kernelContext(b *kernelBox) {
	b.declare("$clock $rdtsc $cpu_id $current_task $current_task_pid $tid $trace_timestamp")
	b.trace(onLoadCall, "collect $clock, $rdtsc, $cpu_id, $current_task, $current_task_pid, $tid, $trace_timestamp",
		"collect ((struct task_struct *) $current_task)->pid, runqueues.cpu, tk_core.timekeeper.tkr_mono.cycle_last")
	b.do("tstart")
	clock, now := b.gdb.Int("$clock"), b.gdb.Int("$trace_timestamp")
	pid, tids := kernelThreads(b.T, b.guest.Run(b, "load call 1 -2"))
	b.do("tstop")
	require.Equal(b, kernelRows(0, 2, func(i int) []any { return []any{i, i, pid, tids[i], tids[i]} }),
		b.frames("$cpu_id, runqueues.cpu, $current_task_pid, $tid, ((struct task_struct *) $current_task)->pid"))
	require.Equal(b, []string{"1 1", "1 1"}, b.frames(fmt.Sprintf("$clock > %d && $clock < %d, $trace_timestamp > %d && $trace_timestamp < %d",
		clock, b.gdb.Int("$clock"), now, b.gdb.Int("$trace_timestamp"))))
	// The kernel's clock notes the counter at every tick.
	b.do("tfind 1")
	require.InEpsilon(b, b.gdb.Int("tk_core.timekeeper.tkr_mono.cycle_last"), b.gdb.Int("$rdtsc"), 0.2)
	require.Regexp(b, fmt.Sprintf(`(?is)thread:? +%d\b.*CPU:? +1\b`, tids[1]), b.do("monitor frame"))
	require.Contains(b, b.do("info threads"), fmt.Sprint("is from thread ", tids[1]))
}

// In a hit, the kernel's per-CPU variables are those of its CPU. Outside one, they are reached as in the manual.
func kernelPerCPUData(b *kernelBox) {
	const indexed = "((int *) &runqueues.cpu)[regs->di]"
	b.trace(onLoadCall+" && "+indexed+" == regs->si", "collect current_task->pid, "+indexed)
	_, tids := kernelThreads(b.T, b.record("load call 1 -2"))
	require.Equal(b, kernelRows(0, 2, func(i int) []any { return []any{tids[i], i} }), b.frames("current_task->pid, "+indexed))
	require.Regexp(b, `= 1\n$`, b.do(doctest.Scripts(b, "kernel.md")["Memory"][0]))
}

// Threads that run one after another are likely to get the same task_struct.
func kernelThreadAndCPUVariables(b *kernelBox) {
	b.declare("$t_calls $p_calls")
	b.trace(onLoadCall, "teval $t_calls += 1, $p_calls += 1")
	b.trace(onLoadCall+" && regs->di == 2", "collect $t_calls")
	b.record("load call 4 -20; load call 100 3")
	require.Equal(b, kernelRows(0, 23, func(int) []any { return []any{3} }), b.frames("$t_calls"))
	require.Contains(b, b.do("monitor variables"), "$p_calls = 240 on CPU 0, 140 on CPU 1; sum 380")
}

func kernelReturnProbe(b *kernelBox) {
	b.declare("$kret $t_count")
	b.trace("vfs_read", "teval $t_count = count + 0")
	number := b.trace("vfs_read if $t_count >= 1000000 && $kret < 99", "collect $kret, $t_count")
	b.record("load read 5")
	require.Equal(b, kernelRows(2, 5, func(i int) []any { return []any{1000000 + i, 100 - i} }), b.frames("$t_count, $kret"))
	require.Equal(b, "kretprobe", b.probe(number).Kind)
	require.Contains(b, b.do("tfind 0\ninfo symbol $pc"), "ksys_read")
}

// A cold part is entered by a jump, so a return probe on it would corrupt the stack.
func kernelReturnFromColdPart(b *kernelBox) {
	b.declare("$kret")
	cold := strings.Fields(b.guest.Run(b, `grep -m1 ' filp_close.cold$' /proc/kallsyms`))[0]
	number := b.trace("*0x"+cold, "collect $kret")
	b.do("tstart")
	require.Regexp(b, "^filp_close;", b.probe(number).Detail)
}

func kernelAggregation(b *kernelBox) {
	b.declare("$agg_i $group_by")
	b.trace(onLoadCall, "teval $group_by = regs->si % 2, $agg_i = regs->di - 1000")
	b.record("load call 3001 4")
	report := b.do("monitor agg")
	for group := range 2 {
		require.Contains(b, report, fmt.Sprintf("$agg_i[%d]: count 6002, sum 3001000, min -1000, mean 500, max 2000", group))
	}
	require.Zero(b, b.gdb.Status().Frames)
}

func kernelReadSizes(b *kernelBox) {
	scripts := doctest.Scripts(b, "recipes.md")[kernelRecipe]
	require.Len(b, scripts, 2)
	b.declare("$group_by $current_task_pid")
	b.do(scripts[0])
	pid, _ := kernelThreads(b.T, b.guest.Run(b, "load read 5"))
	require.Contains(b, b.do(scripts[1]), fmt.Sprintf("$agg_read[%d]: count 5, sum 5000010, min 1000000, mean 1000002, max 1000004", pid))
}

func kernelStack(b *kernelBox) {
	b.declare("$bt")
	number := b.trace(onLoadRead, "collect $bt")
	b.record("load read 1")
	require.Regexp(b, `(?s)#0 .*vfs_read .*#1 .*ksys_read .*do_syscall_64 .*entry_SYSCALL_64`, b.do("tfind 0\nbacktrace"))
	require.Zero(b, b.probe(number).Faults)
}

func kernelTriggers(b *kernelBox) {
	b.declare("$enable $disable $stop_after")
	recorder := b.trace(onLoadCall, "collect regs->di")
	b.do(fmt.Sprint("disable ", recorder))
	b.trace(onLoadCall+" && regs->di % 10 == 2", fmt.Sprint("teval $enable = ", recorder))
	b.trace(onLoadCall+" && regs->di == 4", fmt.Sprint("teval $disable = ", recorder))
	b.trace(onLoadCall+" && regs->di == 13", "teval $stop_after = 2")
	b.record("load call 30")
	require.Equal(b, strings.Fields("3 4 13 14 15"), b.frames("regs->di"))
}

func kernelWatch(b *kernelBox) {
	b.declare("$watch_val $watch_prev_val")
	number := b.trace("vfs_read if $watch_val != 20", "collect $watch_val, $watch_prev_val")
	b.do(fmt.Sprintf(`eval "monitor watch %d %%p 4", &vm_swappiness`, number))
	b.record("for n in 10 20 30 60; do echo $n >/proc/sys/vm/swappiness; done")
	require.Equal(b, []string{"60 10", "20 30", "30 60"}, b.frames("$watch_prev_val, $watch_val"))
	require.Contains(b, b.do("tfind 0\ninfo symbol $pc"), "proc_dointvec")
	b.do(fmt.Sprintf("monitor watch %d off", number))
}
