package gdbtests

import (
	"fmt"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/doctest"
	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

var kernelRefusalCases = []kernelCase{
	{"Refusals", kernelRefusals},
	{"RefusedLocation", kernelRefusedLocation},
}

// kernelServerCases start servers of their own. Lockdown cannot be undone, so it comes last.
var kernelServerCases = []kernelCase{
	{"FirstFrameOverSerialLine", kernelFirstFrame},
	{"AttachTo32Bits", kernelAttachTo32Bits},
	{"NothingStaysBehind", kernelNothingStaysBehind},
	{"WrongSymbols", kernelWrongSymbols},
	{"HiddenAddresses", kernelHiddenAddresses},
	{"NoKprobes", kernelNoKprobes},
	{"NoPrivileges", kernelNoPrivileges},
	{"Lockdown", kernelLockdown},
}

// plantedKprobes is the kernel's own list.
func (b *kernelBox) plantedKprobes() string {
	return b.guest.Run(b, "mount -t debugfs none /sys/kernel/debug; cat /sys/kernel/debug/kprobes/list; umount -l /sys/kernel/debug")
}

func kernelRefusals(b *kernelBox) {
	// Each step can fault, and the verifier keeps only so many branches pending.
	walk := "init_task.tasks.next" + strings.Repeat("->next", 4200)
	b.trace(onLoadRead)
	b.record("load read 5")
	b.do("delete")
	for script, message := range map[string]string{
		"trace *exc_int3":     "the kernel forbids a probe at exc_int3: the function is on the kprobe blacklist",
		"trace *vfs_read+1":   "vfs_read+1 is inside an instruction",
		"trace *start_kernel": "start_kernel ran only while the kernel started",
		"trace *&jiffies_64":  "is not in the code of the kernel",
		"trace vfs_read\nactions\nwhile-stepping 2\ncollect $rip\nend\nend": "while-stepping would have to stop the kernel",
		"trace vfs_read if " + walk:                                         "the kernel's eBPF verifier refused the code",
	} {
		b.refused("trace vfs_write\n"+script+"\ntstart", message)
	}
	require.Equal(b, 5, b.gdb.Status().Frames, "a refused tstart loses no frames")
	require.Empty(b, b.plantedKprobes())
	require.Contains(b, b.do("stepi"), "the kernel is never stopped")
}

// get_file is inlined into dup, among many others, and into code that ran only at the start.
func kernelRefusedLocation(b *kernelBox) {
	b.declare("$current_task_pid")
	b.trace("get_file", "collect $current_task_pid")
	require.Regexp(b, `will not fire at \d+ of its \d+ locations`, b.do("tstart"))
	pid := b.guest.Run(b, "sh -c 'echo $$; exec 3>&1'")
	b.do("tstop")
	require.Regexp(b, `refused .* init_dup\+\d+ ran only while the kernel started`, b.do("monitor probes"))
	require.Contains(b, b.frames("$current_task_pid"), strings.TrimSpace(pid))
}

// GDB moves the kernel's symbols only as it connects.
func kernelWrongSymbols(b *kernelBox) {
	b.serve("tpserver --kernel")
	other := *b
	other.gdb = gdbtest.StartGDB(b, "")
	b.symbols.UseIndex(other.gdb)
	b.do("disconnect")
	other.do(fmt.Sprintf("target remote %s\nsymbol-file -o %#x %s", b.addr, 1<<12, b.symbols.Vmlinux))
	require.Contains(b, other.do("tstatus"), "GDB's values would be wrong")
	other.refused("trace *vfs_read\ntstart", "GDB's values would be wrong")
}

func kernelHiddenAddresses(b *kernelBox) {
	b.guest.Run(b, "sysctl kernel.kptr_restrict=2")
	defer b.guest.Run(b, "sysctl kernel.kptr_restrict=0")
	require.Contains(b, b.serve("tpserver --kernel"), "kernel.kptr_restrict")
	b.refused("print jiffies_64", "Cannot access memory")
}

func kernelFirstFrame(b *kernelBox) {
	b.guest.Start(b, "tpserver --kernel --baud 115200 "+guest.SerialDevice).Expect("Listening")
	b.do("target remote " + b.guest.Serial)
	scripts := doctest.Scripts(b, "kernel.md")["A first frame"]
	require.Len(b, scripts, 2)
	b.do(scripts[0])
	b.guest.Run(b, "load read 1")
	require.Contains(b, b.do(scripts[1]), "count = 1000000\nfile->f_pos = 0\n")
}

func kernelNothingStaysBehind(b *kernelBox) {
	// The first server reads what the others change: code, listeners of events, and users of debug registers.
	b.serve("tpserver --kernel")
	b.do("disconnect")
	witness := b.addr
	state := func() string {
		b.do("target remote " + witness)
		defer b.do("disconnect")
		return b.plantedKprobes() + b.do("x/5xb vfs_read\nx/5xb vfs_write\noutput __tracepoint_sys_enter.funcs\n"+
			"output __tracepoint_sched_process_free.funcs\noutput prog_idr.idr_rt.xa_head\noutput map_idr.idr_rt.xa_head")
	}
	before := state()
	for _, signal := range []string{"KILL", "TERM"} {
		b.serve("tpserver --kernel")
		b.declare("$kret $t_n")
		b.trace("*vfs_read", "teval $t_n += 1")
		b.trace("*vfs_write", "teval $kret")
		b.trace(onLoadCall, "collect $_sdata")
		b.do("set disconnected-tracing on\ntstart\ndisconnect\ndelete\nset disconnected-tracing off")
		require.Regexp(b, `(?s)vfs_read.*vfs_write|vfs_write.*vfs_read`, b.plantedKprobes())
		b.server.Signal(signal)
		b.server.Wait()
		gdbtest.Await(b, "the kernel to be as it was", func() bool { return state() == before })
	}
}

// Debian's kernels all have kprobes, so the server is shown a sysfs without them.
func kernelNoKprobes(b *kernelBox) {
	b.serve(`unshare -m sh -c 'mount -t tmpfs none /sys/bus/event_source/devices && exec "$@"' sh tpserver --kernel`)
	b.refused("trace vfs_read\ntstart", "this kernel has no kprobes")
	b.trace(onLoadCall, "collect regs->di")
	b.record("load call 2")
	require.Equal(b, []string{"0", "1"}, b.frames("regs->di"))
}

func kernelNoPrivileges(b *kernelBox) {
	b.guest.Run(b, "echo user:x:1000:1000::/:/bin/sh >/etc/passwd")
	require.Contains(b, b.serve(`su user -c 'exec "$@"' -- sh tpserver --kernel`), "lacks the privileges")
	b.refused("trace vfs_read\ntstart", "lacks the privileges")
}

func kernelLockdown(b *kernelBox) {
	b.guest.Run(b, "mount -t securityfs none /sys/kernel/security; echo confidentiality >/sys/kernel/security/lockdown")
	require.Contains(b, b.serve("tpserver --kernel"), "the kernel is in lockdown")
	b.guest.Run(b, "umount /sys/kernel/security")
	b.refused("trace vfs_read\ntstart", "the kernel is in lockdown")
}
