package native

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/ir"
)

var update = flag.Bool("update", false, "rewrite the listings in testdata")

// TestListings makes each change to generated code readable in a diff.
func TestListings(t *testing.T) {
	// GDB's bytecode for 2*a+3*b, with a and b in edi and esi.
	const sum = "const8 2; reg 5; ext 32; mul; ext 32; const8 3; reg 4; ext 32; mul; ext 32; add; ext 32"
	expression := axtest.Define(sum+"; const8 0; swap; less_signed", sum+"; pop")
	expression.Actions = append(expression.Actions, axtest.Registers(amd64.RSI, amd64.RDI))
	memory := axtest.Define("", "const32 0x404040; const8 8; trace")
	modern := &amd64.Features{CPU: amd64.CPU{RDPID: true}, LAHF: true, RDTSCP: true, FSGSBase: true}

	for name, c := range map[string]struct {
		agentexpr.Definition
		cpu *amd64.Features
	}{
		"expression":    {expression, modern},
		"memory":        {memory, modern},
		"memory-rdtscp": {memory, &amd64.Features{LAHF: true, RDTSCP: true}},
		"memory-lsl":    {memory, &amd64.Features{LAHF: true}},
		"fields": {axtest.Define("reg 5; const8 8; add; ref32; ext 32; const8 7; equal",
			"reg 5; const8 16; add; const8 40; trace", "reg 5; const8 56; add; const8 24; trace",
			"reg 5; trace_quick 8; ref64; const8 32; tracenz"), modern},
		"variables": {axtest.Define("", "getv $p_n; const8 1; add; setv $p_n",
			fmt.Sprintf("reg %d; setv $group_by", amd64.FSBase), "getv $clock; getv $t_n; sub; setv $agg"), modern},
	} {
		c.PC = 0x401130
		p, err := agentexpr.Compile(c.Definition)
		require.NoError(t, err)
		layout := testLayout(frames.Config{Size: 5 << 20, LargestFrame: p.Shape.Size, Aggregations: 1})
		env := &Environment{Layout: &layout, Clock: Clock{Ticks: 1 << 40, Nanoseconds: 1 << 39, Scale: 1 << 31}}
		made, err := compileFor(c.cpu, []Hit{{p, &frames.Policy{Source: 2, Tracepoint: 1}}}, env)
		require.NoError(t, err)
		body := made.body

		var listing strings.Builder
		listing.WriteString(ir.Text(p.Code) + "\n")
		for line := range strings.Lines(Disassemble(body.Code, 0)) {
			var at int
			_, err := fmt.Sscanf(line, "0x%x:", &at)
			require.NoError(t, err)
			if at == body.Entry {
				listing.WriteString("entry:\n")
			}
			if to, ok := body.Faults[at]; ok {
				line = fmt.Sprintf("%s  # fault: %#x\n", strings.TrimSpace(line), to)
			}
			listing.WriteString(line)
		}
		path := filepath.Join("testdata", "listings", name+".txt")
		if *update {
			require.NoError(t, os.WriteFile(path, []byte(listing.String()), 0o644))
		}
		want, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, string(want), listing.String(), `if the change is meant, run "go test ./native -run Listings -update"`)
	}
}
