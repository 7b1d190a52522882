package gdbtests

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"
)

var kernelMarkerCases = []kernelCase{
	{"StaticThreeCases", kernelStaticThreeCases},
	{"MarkerData", kernelMarkerData},
	{"MarkerArguments", kernelMarkerArguments},
	{"SyscallMarker", kernelSyscallMarker},
	{"CallSite", kernelCallSite},
	{"MarkerList", kernelMarkerList},
}

func kernelStaticThreeCases(b *kernelBox) {
	b.threeCases("*__traceiter_sys_enter", "id == 4242", "(long) regs->di", "load call 10")
}

// sdata returns the text of $_sdata in a frame.
func (b *kernelBox) sdata(frame int) string {
	b.do(fmt.Sprint("tfind ", frame))
	text, err := strconv.Unquote(b.gdb.Print("$_sdata"))
	require.NoError(b, err)
	return text
}

func kernelMarkerData(b *kernelBox) {
	b.trace(fmt.Sprintf("__traceiter_task_rename if comm[0] == %d && comm[4] == %d", 'l', '1'), "collect $_sdata, task->pid")
	b.trace("*__traceiter_sched_process_exec", "collect $_sdata")
	pid, tids := kernelThreads(b.T, b.record("/bin/load rename 3"))
	require.Equal(b, 2, b.gdb.Status().Frames)
	require.Equal(b, fmt.Sprintf(`filename="/bin/load" pid=%d old_pid=%[1]d`, pid), b.sdata(0))
	require.Equal(b, fmt.Sprintf(`pid=%d oldcomm="load0" newcomm="load1" oom_score_adj=0`, tids[0]), b.sdata(1))
	require.EqualValues(b, tids[0], b.gdb.Int("task->pid"))
	require.Equal(b, "<unavailable>", b.gdb.Print("$rax"))
}

// The sixth argument of kmalloc is one that GDB expects on the stack.
func kernelMarkerArguments(b *kernelBox) {
	b.declare("$marker_arg2 $marker_arg5")
	b.trace("*__traceiter_kmalloc if bytes_req == 207 && node < 0", "collect bytes_alloc, node, $marker_arg2, $marker_arg5")
	b.record("load alloc 2")
	require.Equal(b, []string{"256 -1 207 -1", "256 -1 207 -1"}, b.frames("bytes_alloc, node, $marker_arg2, $marker_arg5"))

	b.do("delete")
	b.refused("trace *__traceiter_kmalloc if $rax\ntstart", "$rax has no value at a marker")
	b.declare("$bt")
	b.refused("trace *__traceiter_kmalloc\nactions\ncollect $bt\nend\ntstart", `"monitor sites EVENT"`)
}

func kernelSyscallMarker(b *kernelBox) {
	b.declare("$marker_arg2")
	b.trace("*&event_enter__read if $marker_arg2 == 1000001", "collect $_sdata")
	b.record("load read 3")
	require.Equal(b, 1, b.gdb.Status().Frames)
	require.Regexp(b, `^__syscall_nr=0 fd=\d+ buf=0x\w+ count=1000001$`, b.sdata(0))
}

// clone_flags is a local variable of the function that calls the event, and no argument of the event.
func kernelCallSite(b *kernelBox) {
	const thread = 0x3d0f00 // the flags of pthread_create
	site := regexp.MustCompile(`(0x\w+) kernel_clone\+\d+\n`).FindStringSubmatch(b.do("monitor sites sched/sched_process_fork"))
	require.NotNil(b, site)
	location := fmt.Sprintf("*%s if kernel_clone::clone_flags == %d", site[1], thread)
	for _, more := range []string{"", ", $_sdata"} {
		b.do("delete")
		number := b.trace(location, "collect kernel_clone::clone_flags, kernel_clone::p->pid"+more)
		pid, tids := kernelThreads(b.T, b.record("load call 0 -3"))
		require.Equal(b, kernelRows(0, 3, func(i int) []any { return []any{thread, tids[i]} }),
			b.frames("kernel_clone::clone_flags, kernel_clone::p->pid"))
		require.Equal(b, "site", b.probe(number).Kind)
		if more != "" {
			require.Equal(b, fmt.Sprintf(`parent_comm="load" parent_pid=%d child_comm="load" child_pid=%d`, pid, tids[2]), b.sdata(2))
		}
	}
}

func kernelMarkerList(b *kernelBox) {
	listed := b.do("info static-tracepoint-markers")
	events := strings.Fields(b.guest.Run(b, "mkdir tracefs; mount -t tracefs none tracefs; cat tracefs/available_events; umount tracefs"))
	require.Greater(b, len(events), 1000)
	for _, event := range events {
		require.True(b, strings.Contains(listed, " "+strings.Replace(event, ":", "/", 1)+" "), "%s is not listed", event)
	}
	require.Regexp(b, `sched/sched_switch +n +`+b.gdb.Print("/x (long) &__traceiter_sched_switch")+`.*\n.*struct task_struct \*prev`, listed)
}
