package native

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
	"github.com/tpserver/tpserver/native/internal/decode"
)

// Compile generates the code for the probes at one address, which run in the order given.
// If it fails, the hits can still be interpreted.
func Compile(hits []Hit, env *Environment) (*Body, error) {
	t, err := compileFor(amd64.HostFeatures(), hits, env)
	if err != nil {
		return nil, err
	}
	return t.body, nil
}

// A workspace keeps lists of instructions for the next compilation, which is then three times as fast.
type workspace struct {
	generator       generator
	aside, straight []asm.Inst
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// compileFor's blanks are valid only for a single hit.
func compileFor(cpu *amd64.Features, hits []Hit, env *Environment) (*template, error) {
	w, _ := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	var labels asm.Label
	aside, straight := w.aside[:0], w.straight[:0]
	escapes := make([]asm.Label, len(hits))
	for i, hit := range hits {
		if err := checkHit(cpu, hit, env); err != nil {
			return nil, err
		}
		// The size of the stack frame is part of the code, and known only once that exists.
		g := &w.generator
		if g.generate(cpu, hit, env, labels, g.stack.used); g.stack.used != g.stack.size {
			g.generate(cpu, hit, env, labels, g.stack.used)
		}
		labels, escapes[i] = g.labels, g.escape
		aside, straight = append(append(append(aside, g.rare...), g.cold...), g.passed...), append(straight, g.straight...)
	}
	entry := labels + 1
	w.aside, w.straight = append(append(aside, asm.Mark(entry)), straight...), straight
	code, err := asm.Assemble(w.aside)
	if err != nil {
		return nil, fmt.Errorf("cannot generate code: %w", err)
	}
	body := &Body{Code: code.Code, Entry: code.Labels[entry], Faults: code.Faults, Escapes: map[int]int{}}
	for i, label := range escapes {
		body.Escapes[code.Labels[label]] = i
	}
	return &template{body, w.generator.blanks, code.Tagged}, nil
}

func checkHit(cpu *amd64.Features, hit Hit, env *Environment) error {
	switch size := hit.Program.Shape.Size; {
	case !cpu.LAHF:
		return errors.New("the processor lacks lahf")
	case hit.Program.PC == 0:
		return errors.New("the probe has no fixed address")
	case !env.Layout.Holds(size):
		return fmt.Errorf("the buffer is not laid out for frames of %d bytes", size)
	}
	for _, in := range hit.Program.Code {
		if in.Op == ir.PutEvent || in.Op == ir.Context && in.Var.Kind > ir.TID {
			return errors.New("an action needs a value that only the server or the kernel has")
		}
	}
	return nil
}

// Disassemble lists code as if it were at pc, one instruction a line, in GNU syntax.
func Disassemble(code []byte, pc uint64) string {
	var listing strings.Builder
	for len(code) > 0 {
		text, length := decode.Text(code, pc)
		fmt.Fprintf(&listing, "%#x:  %s\n", pc, text)
		code, pc = code[length:], pc+uint64(length)
	}
	return listing.String()
}
