package native

import (
	"slices"
	"sync"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// traits is all that the generator may know of a hit besides its code, except inside a blank.
type traits struct {
	passCount uint64
	optional  bool
	// ownCounter says that each writer counts the source's hits, and widePC that the PC takes 64 bits.
	ownCounter, widePC bool
}

func traitsOf(h Hit) traits {
	return traits{h.Policy.PassCount, h.Policy.Optional, h.Policy.Source < frames.WriterSources, wide(asm.Imm(h.Program.PC))}
}

// A blank makes an instruction that says which probe a hit belongs to.
type blank func(Hit) asm.Inst

// fill emits a blank's instruction.
func (g *generator) fill(b blank) {
	g.blanks = append(g.blanks, b)
	g.emit(b(g.first).Tagged(len(g.blanks)))
}

// A template is a body that serves other hits with the same code and traits, once its blanks are filled in.
type template struct {
	body   *Body
	blanks []blank
	places []asm.Place
}

// fill returns nil if an instruction does not have the same length for h.
func (t *template) fill(h Hit) *Body {
	body := *t.body
	body.Code = slices.Clone(body.Code)
	for _, place := range t.places {
		if !t.blanks[place.Tag-1](h).Replace(body.Code[place.Start:place.End]) {
			return nil
		}
	}
	return &body
}

// A Compiler is for the many probes of one moment, which often do the same. It may be used concurrently.
type Compiler struct {
	Environment *Environment
	templates   sync.Map
}

// Compile is like the function of that name.
func (c *Compiler) Compile(hits []Hit) (*Body, error) {
	if len(hits) != 1 || len(hits[0].Program.Code) == 0 {
		return Compile(hits, c.Environment)
	}
	key := struct {
		code *ir.Inst
		traits
	}{&hits[0].Program.Code[0], traitsOf(hits[0])}
	known, _ := c.templates.Load(key)
	if t, ok := known.(*template); ok {
		if body := t.fill(hits[0]); body != nil {
			return body, nil
		}
	}
	t, err := compileFor(amd64.HostFeatures(), hits, c.Environment)
	if err != nil {
		return nil, err
	}
	c.templates.Store(key, t)
	return t.body, nil
}
