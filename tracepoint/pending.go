package tracepoint

import (
	"errors"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/ir"
)

var errNoCompiler = errors.New("this build has no bytecode compiler")

func agentexprUses(agentexpr.Definition) (map[ir.VariableKind]bool, error) { return nil, errNoCompiler }
func agentexprCompile(agentexpr.Definition) (*agentexpr.Program, error)    { return nil, errNoCompiler }
