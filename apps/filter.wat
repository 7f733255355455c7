;; A filter that scans records of one size, and sends only those with a field in a range.
;; docs/guides/apps.md has its RPCs.
;;
;; Memory:     0  the query: a record's bytes (4), the field's offset (4), its least and most (8 each)
;;         65536  the blocks that are being scanned
(module
  (import "ssd" "read" (func $read (param i64 i32 i32) (result i32)))
  (import "ssd" "receive" (func $receive (param i32 i32) (result i32)))
  (import "ssd" "send" (func $send (param i32 i32) (result i32)))
  (import "ssd" "block_bytes" (func $block_bytes (result i32)))
  (memory (export "memory") 9)

  (global $BLOCKS i32 (i32.const 65536))
  (global $MOST_BYTES i32 (i32.const 524288))
  (global $FAILED i32 (i32.const 0x8000_0000))

  (func $has_query (result i32) (local $bytes i32)
    (local.set $bytes (i32.load (i32.const 0)))
    (if (i32.lt_u (local.get $bytes) (i32.const 8)) (then (return (i32.const 0))))
    (i32.and (i32.eqz (i32.rem_u (call $block_bytes) (local.get $bytes)))
             (i32.le_u (i32.load (i32.const 4)) (i32.sub (local.get $bytes) (i32.const 8)))))

  ;; Returns the matches. Those that the reply has no room for are still counted.
  (func $send_matches (param $length i32) (result i32)
    (local $bytes i32) (local $offset i32) (local $least i64) (local $width i64)
    (local $field i32) (local $end i32) (local $matches i32)
    (local.set $bytes (i32.load (i32.const 0)))
    (local.set $offset (i32.load (i32.const 4)))
    (local.set $least (i64.load (i32.const 8)))
    (local.set $width (i64.sub (i64.load (i32.const 16)) (local.get $least)))
    (local.set $field (i32.add (global.get $BLOCKS) (local.get $offset)))
    (local.set $end (i32.add (local.get $field) (local.get $length)))
    (loop $next
      (if (i64.le_u (i64.sub (i64.load (local.get $field)) (local.get $least)) (local.get $width))
        (then
          (drop (call $send (i32.sub (local.get $field) (local.get $offset)) (local.get $bytes)))
          (local.set $matches (i32.add (local.get $matches) (i32.const 1)))))
      (br_if $next (i32.lt_u (local.tee $field (i32.add (local.get $field) (local.get $bytes)))
                             (local.get $end))))
    (local.get $matches))

  (func $scan (param $lba i64) (param $left i32) (result i32)
    (local $blocks i32) (local $status i32) (local $matches i32)
    (if (i64.gt_u (i64.load (i32.const 8)) (i64.load (i32.const 16))) (then (return (i32.const 0))))
    (block $done
      (loop $next
        (br_if $done (i32.eqz (local.get $left)))
        (local.set $blocks (i32.div_u (global.get $MOST_BYTES) (call $block_bytes)))
        (if (i32.lt_u (local.get $left) (local.get $blocks))
          (then (local.set $blocks (local.get $left))))
        (if (local.tee $status (call $read (local.get $lba) (local.get $blocks) (global.get $BLOCKS)))
          (then (return (i32.or (global.get $FAILED) (local.get $status)))))
        (local.set $matches (i32.add (local.get $matches)
          (call $send_matches (i32.mul (local.get $blocks) (call $block_bytes)))))
        (local.set $lba (i64.add (local.get $lba) (i64.extend_i32_u (local.get $blocks))))
        (local.set $left (i32.sub (local.get $left) (local.get $blocks)))
        (br $next)))
    (local.get $matches))

  (func (export "handle") (param $rpc i32) (param $argument i64) (result i32)
    (if (i32.eqz (local.get $rpc))
      (then (if (call $receive (i32.const 0) (i32.const 24)) (then (return (global.get $FAILED))))))
    (if (i32.or (i32.gt_u (local.get $rpc) (i32.const 1)) (i32.eqz (call $has_query)))
      (then (return (global.get $FAILED))))
    (if (i32.eqz (local.get $rpc)) (then (return (i32.const 0))))
    (call $scan (i64.and (local.get $argument) (i64.const 0xffff_ffff_ffff))
                (i32.wrap_i64 (i64.shr_u (local.get $argument) (i64.const 48))))))
