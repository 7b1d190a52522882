package process

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

// The register sets of PTRACE_GETREGSET.
const (
	legacySet = 2
	xsaveSet  = 0x202
)

// words lists the general and base registers by GDB's numbers.
func words(r *unix.PtraceRegs, each func(n int, word *uint64)) {
	for n, word := range [...]*uint64{
		&r.Rax, &r.Rbx, &r.Rcx, &r.Rdx, &r.Rsi, &r.Rdi, &r.Rbp, &r.Rsp,
		&r.R8, &r.R9, &r.R10, &r.R11, &r.R12, &r.R13, &r.R14, &r.R15,
		&r.Rip, &r.Eflags, &r.Cs, &r.Ss, &r.Ds, &r.Es, &r.Fs, &r.Gs,
	} {
		each(n, word)
	}
	each(amd64.OrigRAX, &r.Orig_rax)
	each(amd64.FSBase, &r.Fs_base)
	each(amd64.GSBase, &r.Gs_base)
}

// registers returns at least those groups of a settled thread.
func (t *thread) registers(groups amd64.Groups) (*amd64.Registers, error) {
	regs := &amd64.Registers{Has: amd64.PC | amd64.General | amd64.Bases}
	words(&t.regs, func(n int, word *uint64) { *regs.Word(n) = *word })
	if groups&(amd64.Legacy|amd64.Extended) == 0 {
		return regs, nil
	}
	image, err := t.vectorState(unix.PTRACE_GETREGSET, make([]byte, amd64.Host().KernelXSaveSize))
	if err == nil {
		regs.Has, regs.XSave = amd64.All, image
	}
	return regs, err
}

func (t *thread) vectorState(request int, image []byte) ([]byte, error) {
	if !amd64.Host().XSave {
		_, err := ptraceRegset(request, t.tid, legacySet, image[:amd64.XSaveHeader])
		return image, err
	}
	return ptraceRegset(request, t.tid, xsaveSet, image)
}

func (d *debugger) Registers(id target.ThreadID, groups amd64.Groups) (regs *amd64.Registers, err error) {
	err = d.withThread(id, func(t *thread) (err error) {
		if regs, err = t.registers(groups); err != nil {
			return fmt.Errorf("thread %d: %w", id.TID, target.ErrGone)
		}
		return nil
	})
	return regs, err
}

func (d *debugger) SetRegisters(id target.ThreadID, regs *amd64.Registers) error {
	return d.withThread(id, func(t *thread) error {
		if regs.Has&(amd64.Legacy|amd64.Extended) != 0 {
			if _, err := t.vectorState(unix.PTRACE_SETREGSET, regs.XSave); err != nil {
				return fmt.Errorf("the vector registers cannot take that value: %w", err)
			}
		}
		next := t.regs
		words(&next, func(n int, word *uint64) {
			if regs.Has&d.Layout().Registers[n].Group != 0 {
				*word = *regs.Word(n)
			}
		})
		if next == t.regs {
			return nil
		}
		// Linux checks the values, and keeps only some of the flags.
		if err := ptraceWith(unix.PTRACE_SETREGS, t.tid, 0, &next); err != nil {
			_ = ptraceWith(unix.PTRACE_SETREGS, t.tid, 0, &t.raw)
			return fmt.Errorf("the register cannot take that value: %w", err)
		}
		_ = ptraceWith(unix.PTRACE_GETREGS, t.tid, 0, &t.raw)
		if t.fired && t.left == (position{}) && t.space().probed(t.regs.Rip) {
			t.left = t.position()
		}
		if next.Rip != t.regs.Rip {
			t.fired, t.passed = false, false
		}
		t.regs = t.raw
		t.flush()
		return nil
	})
}
