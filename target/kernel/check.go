package kernel

import (
	"errors"

	"github.com/tpserver/tpserver/target"
)

// Check reports which kinds of kernel tracing this user can do here. It places no probe.
func Check() []target.Finding {
	k := newKernel(Options{})
	defer k.Close()
	findings := []target.Finding{{Feature: "eBPF programs that read the kernel", Problem: k.open()}}
	if findings[0].Problem != nil {
		return findings
	}
	c, err := k.survey()
	if findings = append(findings, target.Finding{Feature: "the kernel's addresses", Problem: err}); err != nil {
		return findings
	}
	_, kprobes := kprobeSource()
	_, sites := k.listBranches(c)
	events, markers := k.listEvents(c)
	if markers == nil && len(events) == 0 {
		markers = errors.New("the kernel lists none; use one with CONFIG_EVENT_TRACING")
	}
	if _, err := k.types.Kernel(); markers == nil && err != nil {
		markers = errNoBTF
	}
	if kprobes != nil {
		sites = errors.New("they need kprobes")
	}
	return append(findings,
		target.Finding{Feature: "tracepoints at any instruction", Problem: kprobes},
		target.Finding{Feature: "tracepoints at trace events", Problem: markers},
		target.Finding{Feature: "tracepoints at the call sites of events", Problem: sites})
}
