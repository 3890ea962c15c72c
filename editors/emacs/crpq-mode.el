;;; crpq-mode.el --- Edit crpq-store queries -*- lexical-binding: t -*-

;;; Commentary:

;; Load this file, open a .crpq file and type M-x eglot.

;;; Code:

(defvar eglot-server-programs)

(defvar crpq-mode-syntax-table
  (let ((table (make-syntax-table)))
    (modify-syntax-entry ?# "<" table)
    (modify-syntax-entry ?\n ">" table)
    (dolist (operator (string-to-list "|/^*+?!=<>-"))
      (modify-syntax-entry operator "." table))
    table))

;;;###autoload
(define-derived-mode crpq-mode prog-mode "CRPQ"
  "Major mode for conjunctive regular path queries."
  (setq-local comment-start "# ")
  ;; An IRI is a string, so that a # inside it starts no comment.
  (setq-local syntax-propertize-function
              (syntax-propertize-rules
               ("\\(<\\)[^ \t\n<>\"]*\\(>\\)"
                (1 (unless (nth 8 (save-excursion (syntax-ppss (match-beginning 0))))
                     (put-text-property (match-beginning 2) (match-end 2)
                                        'syntax-table (string-to-syntax "|"))
                     (string-to-syntax "|"))))))
  (setq font-lock-defaults
        '((("\\(\\_<[[:alnum:]_]+\\)\\s-*([^()]*)\\s-*:-" 1 font-lock-function-name-face)
           ("^\\s-*\\(prefix\\)\\s-+[[:alpha:]_]" 1 font-lock-keyword-face)
           ("\\$[[:alnum:]_]+" . font-lock-variable-name-face)))))

;;;###autoload
(add-to-list 'auto-mode-alist '("\\.crpq\\'" . crpq-mode))

(with-eval-after-load 'eglot
  (add-to-list 'eglot-server-programs '(crpq-mode "crpq-lsp")))

(provide 'crpq-mode)
;;; crpq-mode.el ends here
