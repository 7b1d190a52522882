package kernel

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

var (
	errPrivileges = errors.New("tpserver lacks the privileges to trace or read the kernel; run it as root, " +
		"or with CAP_BPF, CAP_PERFMON and CAP_SYSLOG")
	errLockdown = errors.New("the kernel is in lockdown (confidentiality mode), which forbids reading its memory; " +
		"boot it with lockdown=integrity or lockdown=none")
	errDenied = errors.New("the kernel denies eBPF tracing although tpserver has the capabilities; " +
		"run it outside any container, user namespace or security policy that forbids the bpf and perf_event_open calls")
	errNoBPF = errors.New("this kernel cannot run eBPF tracing programs; use Linux 6.1 or later " +
		"with CONFIG_BPF_SYSCALL and CONFIG_BPF_EVENTS")
	errNoKprobes = errors.New("this kernel has no kprobes; trace a marker from \"info static-tracepoint-markers\", " +
		"or use a kernel with CONFIG_KPROBES and CONFIG_KPROBE_EVENTS")
	errHiddenAddresses = errors.New("/proc/kallsyms hides the kernel's addresses; run tpserver as root or with CAP_SYSLOG, " +
		"and set the sysctl kernel.kptr_restrict to 0 or 1")
)

func privileged() bool {
	var data [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]) != nil {
		return false
	}
	has := func(c int) bool { return data[c/32].Effective>>(c%32)&1 != 0 }
	return has(unix.CAP_SYS_ADMIN) || has(unix.CAP_BPF) && has(unix.CAP_PERFMON)
}

// lockedDown also works where securityfs is not mounted: under lockdown, a program
// may use the other helpers for tracing but not the one that reads the kernel.
func lockedDown() bool {
	if mode, err := os.ReadFile("/sys/kernel/security/lockdown"); err == nil {
		return strings.Contains(string(mode), "[confidentiality]")
	}
	loads := func(helper asm.BuiltinFunc) bool {
		program, err := loadProgram(ebpf.RawTracepoint, asm.Instructions{
			asm.Mov.Reg(asm.R1, asm.RFP), asm.Add.Imm(asm.R1, -8), asm.Mov.Imm(asm.R2, 8), asm.Mov.Imm(asm.R3, 0),
			helper.Call(), asm.Return(),
		})
		return err == nil && program.Close() == nil
	}
	return loads(asm.FnGetCurrentTask) && !loads(asm.FnProbeReadKernel)
}

// explain names the cause of an error from the bpf or perf_event_open call. doing ends "cannot".
func explain(doing string, err error) error {
	var rejection *ebpf.VerifierError
	switch {
	case !privileged():
		return errPrivileges
	case lockedDown():
		return errLockdown
	case errors.Is(err, unix.ENOSYS), errors.Is(err, ebpf.ErrNotSupported):
		return errNoBPF
	case errors.Is(err, unix.EMFILE):
		return fmt.Errorf("cannot %s: tpserver has too many open files; use fewer tracepoints, or raise \"ulimit -n\"", doing)
	case errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("cannot %s: the kernel is short of memory; lower trace-buffer-size, or use fewer tracepoints", doing)
	case errors.As(err, &rejection) && reason(rejection.Log) != "":
		return unverifiable(reason(rejection.Log))
	case errors.Is(err, os.ErrPermission):
		return errDenied
	}
	return fmt.Errorf("cannot %s: %w", doing, err)
}

func unverifiable(why string) error {
	return fmt.Errorf("the kernel's eBPF verifier refused the code (%s); shorten the condition and actions, "+
		"or spread them over several tracepoints", why)
}

// reason returns the verifier's last words before its statistics.
func reason(log []string) (last string) {
	for _, line := range log {
		if strings.HasPrefix(line, "verification time") || strings.HasPrefix(line, "processed ") {
			break
		}
		last = line
	}
	return strings.TrimSuffix(last, ".")
}

func loadProgram(kind ebpf.ProgramType, code asm.Instructions) (*ebpf.Program, error) {
	// The helpers for tracing are only for programs whose licence is compatible with the GPL.
	// The version has been ignored since Linux 5.0, but the library would go looking for it.
	spec := &ebpf.ProgramSpec{Name: "tpserver", Type: kind, Instructions: code, License: "Dual MIT/GPL", KernelVersion: 1}
	// At this level the log has the reason for a refusal, and not every path that was tried.
	return ebpf.NewProgramWithOptions(spec, ebpf.ProgramOptions{LogLevel: ebpf.LogLevelStats})
}
