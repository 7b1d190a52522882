/* A function with the shape and the descriptor of a restartable sequence, between short instructions. */
#include "function.inc"

    .section __rseq_cs, "aw"
    .balign 32
descriptor:
    .long 0, 0
    .quad .Lstart, .Lcommitted - .Lstart, .Labort

    .text
function t_sequence
    lea descriptor(%rip), %rax
    xor %ecx, %ecx
    mov %rax, (%rdi)
.Lstart:
    mov (%rsi), %rax
    inc %rax
    mov %rax, (%rsi)
.Lcommitted:
    inc %eax
    ret
    ud1 0x53053053(%rip), %edi
.Labort:
    jmp t_sequence
end t_sequence
    .balign 16
