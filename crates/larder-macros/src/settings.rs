//! What is written between the attribute's parentheses.

use std::fmt::Display;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Error, Expr, ExprLit, ExprUnary, Ident, Lit, Path, Result, Token, UnOp, parse_quote};

use crate::duration;

/// How a setting's value is written. All but the last four are passed to the builder's method of
/// the same name.
#[derive(Clone, Copy)]
enum Kind {
    Duration,
    Count,
    Share,
    Expression { example: &'static str },
    Flag,
    Skip,
    MapErr,
    Configure,
    Crate,
}

const SETTINGS: [(&str, Kind); 22] = [
    ("ttl", Kind::Duration),
    ("ttl_from", Kind::Expression { example: "|_key, token| token.expires_in" }),
    ("stale_for", Kind::Duration),
    ("wait_before_stale", Kind::Duration),
    ("stale_if_error", Kind::Duration),
    ("error_ttl", Kind::Duration),
    ("expire_after_idle", Kind::Duration),
    ("load_timeout", Kind::Duration),
    ("capacity", Kind::Count),
    ("max_concurrent_loads", Kind::Count),
    ("refresh_ahead", Kind::Share),
    ("ttl_jitter", Kind::Share),
    ("eviction", Kind::Expression { example: "Eviction::Lru" }),
    ("name", Kind::Expression { example: r#""users""# }),
    ("clock", Kind::Expression { example: "CLOCK.clone()" }),
    ("record_stats", Kind::Flag),
    ("report_metrics", Kind::Flag),
    ("trace_keys", Kind::Flag),
    ("skip", Kind::Skip),
    ("map_err", Kind::MapErr),
    ("configure", Kind::Configure),
    ("crate", Kind::Crate),
];

/// What other crates call a setting, and what to write here.
const KNOWN_ELSEWHERE: [(&[&str], &str); 7] = [
    (&["time", "ttl_secs", "ttl_millis", "time_to_live"], r#"write `ttl = "30s"`"#),
    (&["size", "max_size", "max_capacity"], "write `capacity = 1000`"),
    (&["time_refresh", "refresh", "time_to_idle"], r#"write `expire_after_idle = "30s"`"#),
    (&["expires"], "write `ttl_from = |_key, value| value.expires_in`"),
    (&["result"], "leave it out, since only `Ok` values are ever cached"),
    (&["sync_writes"], "leave it out, since callers with one key always share one run"),
    (&["key", "convert"], "the arguments are the key; leave some out with `skip(pool)`"),
];

pub(crate) struct Settings {
    /// Calls of the builder's methods, each with its leading dot.
    pub(crate) calls: Vec<TokenStream>,
    /// Assertions on values that only the compiler can work out.
    pub(crate) checks: Vec<TokenStream>,
    pub(crate) skipped: Vec<Ident>,
    pub(crate) map_err: Option<Expr>,
    pub(crate) configure: Option<Expr>,
    pub(crate) larder: Path,
}

impl Settings {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self> {
        let mut settings = Self {
            calls: Vec::new(),
            checks: Vec::new(),
            skipped: Vec::new(),
            map_err: None,
            configure: None,
            larder: parse_quote!(::larder),
        };
        let mut seen = Vec::new();
        let parser = syn::meta::parser(|meta| {
            let name = meta.path.require_ident()?;
            let Some((_, kind)) = SETTINGS.iter().find(|(known, _)| name == known) else {
                return Err(meta.error(format!("unknown setting `{name}`; {}", advice_on(name))));
            };
            if seen.contains(name) {
                return Err(meta.error(format!("`{name}` is set twice")));
            }
            seen.push(name.clone());
            settings.add(name, *kind, &meta)
        });
        parser.parse2(tokens)?;
        Ok(settings)
    }

    fn add(&mut self, name: &Ident, kind: Kind, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let value = |example| {
            if !meta.input.peek(Token![=]) {
                return Err(meta.error(format!("`{name}` needs a value: `{name} = {example}`")));
            }
            meta.value()
        };
        match kind {
            Kind::Duration => self.call(name, time(name, value(r#""30s""#)?.parse()?)?),
            Kind::Count => self.count(name, value("1000")?.parse()?)?,
            Kind::Share => self.share(name, value("0.1")?.parse()?)?,
            Kind::Expression { example } => self.call(name, value(example)?.parse::<Expr>()?),
            Kind::Flag if meta.input.is_empty() || meta.input.peek(Token![,]) => {
                self.call(name, TokenStream::new());
            }
            Kind::Flag => return Err(meta.error(format!("`{name}` takes no value"))),
            Kind::Skip => self.skip(meta)?,
            Kind::MapErr => self.map_err = Some(value("Into::into")?.parse()?),
            Kind::Configure => self.configure = Some(value("|builder| builder")?.parse()?),
            Kind::Crate => {
                self.larder = value("my_larder")?.call(Path::parse_mod_style).map_err(|error| {
                    Error::new(error.span(), "`crate` takes a path: `crate = my_larder`")
                })?;
            }
        }
        Ok(())
    }

    fn call(&mut self, name: &Ident, value: impl ToTokens) {
        self.calls.push(quote!(.#name(#value)));
    }

    fn count(&mut self, name: &Ident, value: Expr) -> Result<()> {
        let allowed = "a whole number, at least 1";
        match literal(&value) {
            Some(Lit::Int(count)) if count.base10_parse::<u128>().is_ok_and(|n| n > 0) => {}
            Some(_) => return Err(refuse(name, &value, allowed)),
            None if matches!(value, Expr::Unary(ExprUnary { op: UnOp::Neg(_), .. })) => {
                return Err(refuse(name, &value, allowed));
            }
            None => self.check(name, &value, quote!(usize), quote!(1..), allowed),
        }
        self.call(name, value);
        Ok(())
    }

    fn share(&mut self, name: &Ident, value: Expr) -> Result<()> {
        let allowed = "from 0 to 1";
        let share = match literal(&value) {
            Some(Lit::Int(share)) => share.base10_parse::<f64>().ok(),
            Some(Lit::Float(share)) => share.base10_parse().ok(),
            Some(_) => None,
            None => {
                self.check(name, &value, quote!(f64), quote!(0.0..=1.0), allowed);
                self.call(name, value);
                return Ok(());
            }
        };
        let share = share.filter(|share| (0.0..=1.0).contains(share));
        self.call(name, share.ok_or_else(|| refuse(name, &value, allowed))?);
        Ok(())
    }

    /// The value has to be a constant, so that a bad one cannot wait for the first call to fail.
    fn check(
        &mut self,
        name: &Ident,
        value: &Expr,
        ty: TokenStream,
        range: TokenStream,
        allowed: &str,
    ) {
        let message = format!("`{name}` must be {allowed}");
        let setting = Ident::new("setting", Span::mixed_site());
        let fail = quote_spanned!(value.span()=> ::core::panic!(#message));
        self.checks.push(quote! {
            const _: () = {
                let #setting: ::core::primitive::#ty = #value;
                if !::core::matches!(#setting, #range) { #fail }
            };
        });
    }

    fn skip(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        if !meta.input.peek(syn::token::Paren) {
            return Err(meta.error("`skip` takes the names of arguments: `skip(pool, client)`"));
        }
        meta.parse_nested_meta(|argument| {
            let name = argument.path.require_ident()?;
            if self.skipped.contains(name) {
                return Err(argument.error(format!("`skip` names `{name}` twice")));
            }
            self.skipped.push(name.clone());
            Ok(())
        })
    }
}

fn advice_on(unknown: &Ident) -> String {
    match KNOWN_ELSEWHERE.iter().find(|(names, _)| names.iter().any(|name| unknown == name)) {
        Some((_, advice)) => (*advice).to_owned(),
        None => format!("there are {}", SETTINGS.map(|(known, _)| known).join(", ")),
    }
}

/// Text is parsed here, and any other expression is left to be a `Duration`.
fn time(name: &Ident, value: Expr) -> Result<TokenStream> {
    let duration = match literal(&value) {
        Some(Lit::Str(text)) => duration::parse(&text.value()),
        Some(_) => None,
        None => return Ok(value.into_token_stream()),
    };
    let duration = duration
        .ok_or_else(|| refuse(name, &value, format_args!("a string of {}", duration::ALLOWED)))?;
    let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
    Ok(quote!(::core::time::Duration::new(#seconds, #nanos)))
}

/// Sees through the invisible group in which `macro_rules` passes an expression on.
fn literal(value: &Expr) -> Option<&Lit> {
    match value {
        Expr::Lit(ExprLit { lit, .. }) => Some(lit),
        Expr::Group(group) => literal(&group.expr),
        _ => None,
    }
}

fn refuse(name: &Ident, value: &Expr, allowed: impl Display) -> Error {
    let text = value.to_token_stream().to_string();
    let text = text.strip_prefix("- ").map_or(text.clone(), |number| format!("-{number}"));
    Error::new_spanned(value, format!("`{name}` is {text}, but must be {allowed}"))
}
