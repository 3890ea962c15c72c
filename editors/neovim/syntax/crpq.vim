" Where two patterns match at one place, the later one wins.
if exists("b:current_syntax")
  finish
endif

syntax match crpqOperator /[|/^*+?!{}=∧]\|:-/
syntax match crpqLabel /\K\k*/
syntax match crpqAny /\<[_ε]\>/
syntax match crpqNumber /-\?\<\d\+\>/
syntax match crpqVariable /\K\k*\ze\s*!=/
syntax match crpqVariable /\%(!=\s*\)\@20<=\K\k*/
syntax match crpqTerm /\K\k*/ contained
syntax match crpqRule /\K\k*\ze\s*([^()]*)\s*\%(:-\|=\)/
syntax match crpqKeyword /\c\<prefix\ze\s\+\K/
syntax match crpqPrefixed /\K\k*:\%(\k\|-\)*/
syntax match crpqParameter /\$\k\+/
syntax match crpqIri /<[^ \t<>"]*>/
syntax region crpqString start=/"/ skip=/\\./ end=/"\|$/ contains=crpqEscape
syntax match crpqEscape /\\\%(["\\/bfnrt]\|u\x\{4}\)/ contained
syntax match crpqComment /#.*/ contains=@Spell

" A parenthesis after the end of a path opens terms; any other opens a group.
syntax region crpqTerms start=/\%(\%(\k\|[)*+?}">]\)\s*\)\@20<=(/ end=/)\|\ze:-/
      \ contains=crpqTerm,crpqNumber,crpqPrefixed,crpqParameter,crpqIri,crpqString,crpqComment

highlight default link crpqOperator Operator
highlight default link crpqLabel Type
highlight default link crpqAny Special
highlight default link crpqNumber Number
highlight default link crpqVariable Identifier
highlight default link crpqTerm Identifier
highlight default link crpqRule Function
highlight default link crpqKeyword Keyword
highlight default link crpqPrefixed Constant
highlight default link crpqParameter Special
highlight default link crpqIri String
highlight default link crpqString String
highlight default link crpqEscape SpecialChar
highlight default link crpqComment Comment

let b:current_syntax = "crpq"
