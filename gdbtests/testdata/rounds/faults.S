/* Each function has an instruction that faults, mostly after a short one, so that a jump at the
 * short one displaces it. The handler in faults.c mends the cause and tries again, or moves on. */
#include "function.inc"

    .bss
    .balign 4096
    .globl guarded
guarded: .zero 4096

    .text
function t_answer
    add $42, %eax
    ret
end t_answer

    .balign 16
function t_retry_load
    xor %eax, %eax
    add (%rdi), %rax
    inc %rax
    ret
end t_retry_load

    .balign 16
function t_retry_store
    xor %eax, %eax
    mov %eax, (%rdi)
    inc %eax
    ret
end t_retry_store

    .balign 16
function t_retry_divide
    mov $-1, %rax
    xor %edx, %edx
    div %rdi
    inc %rax
    ret
end t_retry_divide

    .balign 16
function t_retry_call
    xor %eax, %eax
    call *(%rdi)
    inc %eax
    ret
end t_retry_call

    .balign 16
function t_retry_jump
    xor %eax, %eax
    jmp *(%rdi)
end t_retry_jump

    .balign 16
function t_retry_rip_relative
    xor %edi, %edi
    xor %eax, %eax
    add guarded(%rip), %eax
    inc %eax
    ret
end t_retry_rip_relative

    .balign 16
function t_retry_copy
    xchg %rsi, %rdi
    mov $16, %ecx
    xor %eax, %eax
    rep movsb
    mov %rdi, %rax
    ret
end t_retry_copy

    .balign 16
function t_skip_illegal
    xor %edi, %edi
    xor %eax, %eax
    ud2
    inc %eax
    inc %eax
    ret
end t_skip_illegal

    .balign 16
function t_resume_elsewhere
    lea 1f(%rip), %rsi
    xor %eax, %eax
    mov (%rdi), %eax
    inc %eax
1:  inc %eax
    ret
end t_resume_elsewhere
    .balign 16
